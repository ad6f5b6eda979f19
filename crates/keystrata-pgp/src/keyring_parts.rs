//! This module takes a keyring apart. People make keyrings with `cat`, so armored and binary keys, revocations and
//! comments come in any order.

use std::ops::Range;

use keystrata_core::decrypt::Plaintext;
use keystrata_core::internal::text::without_mark;
use keystrata_core::{Error, ErrorKind, Result};
use sequoia_openpgp::cert::CertParser;
use sequoia_openpgp::packet::Tag;
use sequoia_openpgp::parse::Parse;
use sequoia_openpgp::types::SignatureType;
use sequoia_openpgp::{Cert, Packet, PacketPile};

use crate::framing::{packet_tag, take_packet};
use crate::from_sequoia;

const SIGNATURE: u8 = 2;
const SECRET_KEY: u8 = 5;
const PUBLIC_KEY: u8 = 6;
const ARMOR_START: &[u8] = b"-----BEGIN PGP";
const ARMOR_END: &[u8] = b"-----END PGP";
const DASHES: &[u8] = b"-----";

/// A block is one piece of armor, or the packets of one key.
pub(crate) struct KeyBlock {
    pub(crate) range: Range<usize>,
    pub(crate) is_armored: bool,
    pub(crate) certs: Vec<Cert>,
    /// These revocations stand by themselves, or behind a key that they are not about.
    pub(crate) revocations: Vec<Packet>,
}

fn find(bytes: &[u8], needle: &[u8]) -> Option<usize> {
    bytes.windows(needle.len()).position(|window| window == needle)
}

fn invalid(message: &str) -> Error {
    Error::new(ErrorKind::Keyring, message)
        .with_remedy("export the keys with `gpg --armor --export` or `--export-secret-keys`")
}

pub(crate) fn parts(name: &str, bytes: &[u8]) -> Result<Vec<KeyBlock>> {
    if bytes.get(8..12) == Some(b"KBXf") {
        return Err(invalid("this is GnuPG's own keybox, and no keyring").in_source(name));
    }
    let mut parts = Vec::new();
    let mut at = 0;
    while at < bytes.len() {
        let rest = &bytes[at..];
        let line = rest.split_inclusive(|&byte| byte == b'\n').next().unwrap_or(rest);
        let is_binary = starts_binary(line);
        let range = if is_binary {
            at..at + binary_length(rest)
        } else if let Some(start) = find(line, ARMOR_START) {
            at + start..at + start + armored_length(&rest[start..])
        } else {
            let number = || 1 + bytes[..at].iter().filter(|&&byte| byte == b'\n').count();
            if !is_text(line) {
                return Err(invalid(&format!("not an OpenPGP keyring: line {} is neither a key nor text", number()))
                    .in_source(name));
            }
            if line.trim_ascii_start().starts_with(ARMOR_END) {
                tracing::warn!(
                    "keyring {name}: line {} ends a key whose start is missing, which is left out",
                    number()
                );
            }
            at += line.len();
            continue;
        };
        at = range.end;
        parts.push(parse(bytes, range, !is_binary).map_err(|error| error.in_source(name))?);
    }
    Ok(parts)
}

/// Returns the text around `parts`, with each line still in its place.
pub(crate) fn between(parts: &[KeyBlock], bytes: &[u8]) -> Plaintext {
    let mut rest = bytes.to_vec();
    for part in parts {
        for byte in rest[part.range.clone()].iter_mut().filter(|byte| **byte != b'\n') {
            *byte = b' ';
        }
    }
    rest.into()
}

fn is_text(line: &[u8]) -> bool {
    line.iter().all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace())
}

fn starts_binary(line: &[u8]) -> bool {
    matches!(line.first().copied().and_then(packet_tag), Some(SIGNATURE | SECRET_KEY | PUBLIC_KEY))
        && !(is_text(line) && std::str::from_utf8(line).is_ok())
}

/// Returns the length up to the next key or text. A packet that is cut off takes all the rest, and so fails to parse.
fn binary_length(bytes: &[u8]) -> usize {
    let mut rest = bytes;
    loop {
        if take_packet(&mut rest).map(zeroize::Zeroizing::new).is_none() {
            return bytes.len();
        }
        let next = rest.first().copied().and_then(packet_tag);
        if matches!(next, None | Some(SECRET_KEY | PUBLIC_KEY)) || without_mark(rest).len() < rest.len() {
            return bytes.len() - rest.len();
        }
    }
}

/// Returns the length to the end of the armor's last line or, if that is missing, to the next block.
fn armored_length(bytes: &[u8]) -> usize {
    let next = find(&bytes[1..], ARMOR_START).map_or(bytes.len(), |next| next + 1);
    let Some(end) = find(&bytes[..next], ARMOR_END).map(|end| end + ARMOR_END.len()) else { return next };
    let end = find(&bytes[end..next], DASHES).map_or(next, |dashes| end + dashes + DASHES.len());
    end + [&b"\r\n"[..], b"\n"].iter().find(|ending| bytes[end..].starts_with(ending)).map_or(0, |ending| ending.len())
}

fn parse(bytes: &[u8], range: Range<usize>, is_armored: bool) -> Result<KeyBlock> {
    let block = &bytes[range.clone()];
    let mut part = KeyBlock { range, is_armored, certs: Vec::new(), revocations: Vec::new() };
    if block.starts_with(b"-----BEGIN PGP MESSAGE") {
        return Err(invalid("not an OpenPGP keyring: it holds an encrypted message"));
    }
    let packets: Vec<Packet> = PacketPile::from_bytes(block).map(Vec::from).unwrap_or_default();
    if !packets.is_empty() && packets.iter().all(|packet| matches!(packet, Packet::Signature(_))) {
        part.revocations = packets;
        return Ok(part);
    }
    if packets.iter().any(is_version_5_key) {
        let message = "it holds a version 5 key, as GnuPG makes for Ed448 and Curve448, which is not supported";
        return Err(Error::new(ErrorKind::Keyring, message)
            .with_remedy("use an RSA or Curve25519 key, such as one from `pgp::generate_keys`"));
    }
    let unreadable = |error| invalid(from_sequoia(ErrorKind::Keyring, "not an OpenPGP keyring", &error).message());
    for cert in CertParser::from_bytes(block).map_err(unreadable)? {
        let cert = cert.map_err(unreadable)?;
        // An appended revocation is parsed as part of whichever key is last.
        let strays = cert.bad_signatures().chain(cert.primary_key().other_revocations());
        let strays = strays.filter(|stray| stray.typ() == SignatureType::KeyRevocation);
        part.revocations.extend(strays.cloned().map(Packet::from));
        part.certs.push(cert);
    }
    Ok(part)
}

fn is_version_5_key(packet: &Packet) -> bool {
    let Packet::Unknown(packet) = packet else { return false };
    matches!(packet.tag(), Tag::PublicKey | Tag::SecretKey) && packet.body().first() == Some(&5)
}
