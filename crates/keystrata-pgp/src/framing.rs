//! The outer layers of a stored value: base64 or armor, and the packets at the top level.
//!
//! Older builds of Go's crypt start a packet with a partial length under 512 bytes, which the
//! standard forbids and Sequoia refuses. So each outer packet is given a definite length.

use std::io::Read;

use base64::Engine;
use keystrata_core::{Error, ErrorKind, Result};
use sequoia_openpgp::armor;

const SESSION_KEY: u8 = 1;
const PASSWORD_SESSION_KEY: u8 = 3;
const UNPROTECTED_DATA: u8 = 9;
const MARKER: u8 = 10;
const PROTECTED_DATA: u8 = 18;
const GNUPG_OCB_DATA: u8 = 20;
const MAX_RECIPIENTS: usize = 1024;

pub(crate) fn tampered() -> Error {
    Error::new(ErrorKind::Tampered, "the ciphertext was altered or is cut off")
        .with_remedy("store the value again, or roll it back")
}

fn not_encrypted() -> Error {
    Error::new(ErrorKind::EncryptionMismatch, "the value is not encrypted").with_remedy(
        "encrypt it with `Documents::write`, or read it as plain text with `Documents::plain` or a plain source",
    )
}

/// The binary message in `stored`, with a definite length on each outer packet.
pub(crate) fn unwrap(stored: &[u8]) -> Result<Vec<u8>> {
    if stored.first().is_some_and(|&header| packet_tag(header) == Some(SESSION_KEY)) {
        return reframe(stored);
    }
    let mut message = Vec::new();
    if stored.trim_ascii_start().starts_with(b"-----BEGIN PGP MESSAGE") {
        armor::Reader::from_bytes(stored, None).read_to_end(&mut message).map_err(|_| tampered())?;
    } else {
        let compact: Vec<u8> = stored.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
        let looks_encrypted = keystrata_core::decrypt::looks_encrypted(&compact);
        let decoded = base64::engine::general_purpose::STANDARD.decode(compact);
        message = decoded.map_err(|_| if looks_encrypted { tampered() } else { not_encrypted() })?;
    }
    reframe(&message)
}

fn reframe(mut rest: &[u8]) -> Result<Vec<u8>> {
    let first = rest.first().copied().and_then(packet_tag);
    if !matches!(first, Some(SESSION_KEY | PASSWORD_SESSION_KEY | MARKER)) {
        return Err(not_encrypted());
    }
    let mut message = Vec::with_capacity(rest.len() + 64);
    for _ in 0..=MAX_RECIPIENTS {
        let (tag, body) = take_packet(&mut rest).ok_or_else(tampered)?;
        match tag {
            SESSION_KEY | PROTECTED_DATA => {
                let length = u32::try_from(body.len()).map_err(|_| tampered())?;
                message.extend([0xc0 | tag, 0xff]);
                message.extend(length.to_be_bytes());
                message.extend(body);
            }
            PASSWORD_SESSION_KEY | MARKER => {}
            UNPROTECTED_DATA => {
                return Err(Error::new(ErrorKind::Tampered, "the value has no integrity protection")
                    .with_remedy("encrypt it again with `Documents::write`"));
            }
            GNUPG_OCB_DATA => {
                return Err(Error::new(ErrorKind::Unsupported, "the value uses GnuPG's own OCB packet, which is not part of OpenPGP")
                    .with_remedy("encrypt it again with `Documents::write`, or drop OCB from the key's preferences with `gpg --edit-key` and `setpref`"));
            }
            _ => return Err(tampered()),
        }
        if tag == PROTECTED_DATA {
            return if rest.is_empty() { Ok(message) } else { Err(tampered()) };
        }
    }
    Err(Error::new(ErrorKind::Limit, format!("the value has more than {MAX_RECIPIENTS} recipients"))
        .with_remedy("encrypt it to fewer keys"))
}

fn packet_tag(header: u8) -> Option<u8> {
    match header >> 6 {
        0b11 => Some(header & 0x3f),
        0b10 => Some((header >> 2) & 0x0f),
        _ => None,
    }
}

fn take_number(rest: &mut &[u8], width: usize) -> Option<usize> {
    Some(rest.split_off(..width)?.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

/// The tag and whole body of the next packet (RFC 9580, section 4.2).
fn take_packet(rest: &mut &[u8]) -> Option<(u8, Vec<u8>)> {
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
