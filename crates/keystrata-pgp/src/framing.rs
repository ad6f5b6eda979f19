//! This module finds where OpenPGP packets start and end.
//!
//! Older builds of Go's crypt start a packet with a partial length under 512 bytes, which the
//! standard forbids and Sequoia refuses. So each outer packet is given a definite length.

/// Returns a packet with a definite length.
pub(crate) fn framed(tag: u8, body: &[u8]) -> Option<Vec<u8>> {
    Some([&[0xc0 | tag, 0xff], &u32::try_from(body.len()).ok()?.to_be_bytes()[..], body].concat())
}

pub(crate) fn packet_tag(header: u8) -> Option<u8> {
    match header >> 6 {
        0b11 => Some(header & 0x3f),
        0b10 => Some((header >> 2) & 0x0f),
        _ => None,
    }
}

fn take_number(rest: &mut &[u8], width: usize) -> Option<usize> {
    Some(rest.split_off(..width)?.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

/// Returns the tag and whole body of the next packet (RFC 9580, section 4.2).
pub(crate) fn take_packet(rest: &mut &[u8]) -> Option<(u8, Vec<u8>)> {
    let header = *rest.split_off_first()?;
    let tag = packet_tag(header)?;
    if header & 0x40 == 0 {
        let length = if header & 3 == 3 { rest.len() } else { take_number(rest, 1 << (header & 3))? };
        return Some((tag, rest.split_off(..length)?.to_vec()));
    }
    let mut body = Vec::new();
    loop {
        let first = take_number(rest, 1)?;
        let length = match first {
            0..=191 => first,
            192..=223 => ((first - 192) << 8) + take_number(rest, 1)? + 192,
            224..=254 => 1 << (first & 0x1f),
            _ => take_number(rest, 4)?,
        };
        body.extend_from_slice(rest.split_off(..length)?);
        if !(224..=254).contains(&first) {
            return Some((tag, body));
        }
    }
}
