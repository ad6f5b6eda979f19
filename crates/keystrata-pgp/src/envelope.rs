//! This module reads what stands outside the encryption: base64 or armor, and a packet for each reader.

use std::io::Read;

use base64::Engine;
use keystrata_core::decrypt::looks_encrypted;
use keystrata_core::internal::Ciphertext;
use keystrata_core::internal::text::without_mark;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::KeyName;
use keystrata_crypto::peer::{not_encrypted, tampered};
use sequoia_openpgp::packet::PKESK;
use sequoia_openpgp::parse::Parse;
use sequoia_openpgp::{Packet, armor};

use crate::framing::{framed, packet_tag, take_packet};
use crate::keys::name_by_handle;

const SESSION_KEY: u8 = 1;
const PASSWORD_SESSION_KEY: u8 = 3;
const UNPROTECTED_DATA: u8 = 9;
const MARKER: u8 = 10;
const PROTECTED_DATA: u8 = 18;
const GNUPG_OCB_DATA: u8 = 20;
const PADDING: u8 = 21;
const MAX_RECIPIENTS: usize = 1024;

/// Returns the keys that `stored` is encrypted to.
pub(crate) fn recipients(stored: &[u8]) -> Result<Vec<KeyName>> {
    let mut envelope = Envelope::default();
    envelope.read(stored).map(|_| envelope.recipients())
}

/// Returns whoever can open `stored`, as far as that can be told, or `None` if it is no OpenPGP message.
pub(crate) fn readers(stored: &[u8]) -> Option<Vec<KeyName>> {
    let mut envelope = Envelope::default();
    let is_encrypted = envelope.read(stored).is_ok()
        || !envelope.session_keys.is_empty()
        || matches!(Ciphertext::of(stored), Some(Ciphertext::OpenPgp | Ciphertext::ArmoredOpenPgp));
    if !is_encrypted {
        return None;
    }
    let mut readers = envelope.recipients();
    if envelope.has_passphrase {
        readers.push(KeyName::new("a passphrase"));
    }
    if envelope.has_unknown_reader {
        readers.push(name_by_handle(None));
    }
    Some(readers)
}

#[derive(Default)]
pub(crate) struct Envelope {
    pub(crate) session_keys: Vec<PKESK>,
    pub(crate) has_passphrase: bool,
    /// A session key packet is of a version that cannot be read.
    has_unknown_reader: bool,
}

/// The encrypted data comes in one of three kinds of packet.
pub(crate) enum EncryptedData {
    /// The bytes are a whole version 1 packet, which ends in a check.
    Checked(Vec<u8>),
    /// The bytes are the body of a version 2 packet, of RFC 9580.
    Chunked(Vec<u8>),
    /// The bytes are the body of GnuPG's own packet.
    GnupgChunked(Vec<u8>),
}

impl Envelope {
    fn recipients(&self) -> Vec<KeyName> {
        self.session_keys.iter().map(|packet| name_by_handle(packet.recipient())).collect()
    }

    /// Takes in the readers of `stored`, as far as it gets.
    pub(crate) fn read(&mut self, stored: &[u8]) -> Result<EncryptedData> {
        let message = unwrapped(stored)?;
        let mut rest = &message[..];
        if !matches!(rest.first().copied().and_then(packet_tag), Some(SESSION_KEY | PASSWORD_SESSION_KEY | MARKER)) {
            return Err(not_encrypted());
        }
        for _ in 0..=MAX_RECIPIENTS {
            let (tag, body) = take_packet(&mut rest).ok_or_else(tampered)?;
            let sealed = match tag {
                SESSION_KEY => {
                    match framed(tag, &body).map(|packet| Packet::from_bytes(&packet)) {
                        Some(Ok(Packet::PKESK(packet))) => self.session_keys.push(packet),
                        _ => self.has_unknown_reader = true,
                    }
                    continue;
                }
                PASSWORD_SESSION_KEY | MARKER => {
                    self.has_passphrase |= tag == PASSWORD_SESSION_KEY;
                    continue;
                }
                UNPROTECTED_DATA => {
                    return Err(Error::new(ErrorKind::Tampered, "the value has no integrity protection")
                        .with_remedy("encrypt it again with `Documents::write`"));
                }
                PROTECTED_DATA if body.first() == Some(&1) => {
                    EncryptedData::Checked(framed(tag, &body).ok_or_else(tampered)?)
                }
                PROTECTED_DATA if body.first() == Some(&2) => EncryptedData::Chunked(body),
                GNUPG_OCB_DATA => EncryptedData::GnupgChunked(body),
                _ => return Err(tampered()),
            };
            // RFC 9580 lets a message end in padding.
            let is_whole = rest.is_empty()
                || (matches!(sealed, EncryptedData::Chunked(_))
                    && matches!(take_packet(&mut rest), Some((PADDING, _)))
                    && rest.is_empty());
            return if is_whole { Ok(sealed) } else { Err(tampered()) };
        }
        Err(Error::new(ErrorKind::Limit, format!("the value has more than {MAX_RECIPIENTS} recipients"))
            .with_remedy("encrypt it to fewer keys"))
    }
}

/// Returns the binary message in `stored`.
fn unwrapped(stored: &[u8]) -> Result<Vec<u8>> {
    // No UTF-8 text starts in either of these ways.
    let starts_with_passphrase = matches!(stored, [0x8c | 0xc3, ..0x80, 4..=6, ..]);
    if starts_with_passphrase || stored.first().is_some_and(|&header| packet_tag(header) == Some(SESSION_KEY)) {
        return Ok(stored.to_vec());
    }
    let text = without_mark(stored);
    if Ciphertext::of(text) == Some(Ciphertext::ArmoredOpenPgp) {
        let mut message = Vec::new();
        return armor::Reader::from_bytes(text, None)
            .read_to_end(&mut message)
            .map(|_| message)
            .map_err(|_| tampered());
    }
    let compact: Vec<u8> = text.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
    let decoded = base64::engine::general_purpose::STANDARD.decode(&compact);
    decoded.map_err(|_| if looks_encrypted(&compact) { tampered() } else { not_encrypted() })
}
