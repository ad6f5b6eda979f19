//! This module reads the stored form.
//!
//! Sequoia's own decryptor refuses what Go's crypt writes, so this drives its packet parser, and
//! the integrity check is ours to enforce: nothing is returned before it has passed.

use std::io::Read;

use flate2::read::MultiGzDecoder;
use keystrata_core::decrypt::Plaintext;
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_crypto::Opened;
use keystrata_crypto::peer::{signed, tampered};
use sequoia_openpgp::crypto::SessionKey;
use sequoia_openpgp::packet::{PKESK, Signature, Tag};
use sequoia_openpgp::parse::{Dearmor, PacketParserBuilder, PacketParserResult, Parse};
use sequoia_openpgp::types::SymmetricAlgorithm;
use sequoia_openpgp::{Cert, Packet};
use zeroize::Zeroizing;

use crate::chunked;
use crate::envelope::{EncryptedData, Envelope};
use crate::keys::{PgpKeys, name_by_handle};
use crate::signature::SignedContent;
use crate::unusable::unsupported_algorithm;

/// The levels are encryption, compression and the data, with one to spare.
const MAX_NESTING: u8 = 4;
const MAX_INNER_PACKETS: usize = 64;
/// Each attempt costs a private-key operation, and whoever writes the store chooses how many there are.
const MAX_KEY_ATTEMPTS: usize = 32;

impl PgpKeys {
    pub(crate) fn decrypt(&self, stored: &[u8], limits: &Limits) -> Result<Opened> {
        let mut envelope = Envelope::default();
        let sealed = envelope.read(stored)?;
        // Each kind of data has its own kind of session key, and to mix them is a downgrade.
        let version = if matches!(sealed, EncryptedData::Chunked(_)) { 6 } else { 3 };
        let (packet, cipher, key) = self.session_key(&envelope)?;
        if packet.version() != version {
            return Err(tampered());
        }
        let InnerPackets { literal, signatures } = match sealed {
            EncryptedData::Checked(packet) => {
                let PacketParserResult::Some(mut parser) = parse(&packet)? else { return Err(tampered()) };
                parser.decrypt(cipher, &key).map_err(|_| tampered())?;
                read_content(parser.recurse().map_err(|_| tampered())?.1, Integrity::ToCheck, limits)?
            }
            EncryptedData::Chunked(body) => {
                read_content(parse(&chunked::open_standard(&body, &key)?)?, Integrity::Checked, limits)?
            }
            EncryptedData::GnupgChunked(body) => {
                read_content(parse(&chunked::open_gnupg(&body, cipher, &key)?)?, Integrity::Checked, limits)?
            }
        };
        let document = unzip(&literal, limits)?;
        Ok(if signatures.is_empty() {
            document.into()
        } else {
            signed(document, SignedContent { literal, signatures })
        })
    }

    fn session_key<'a>(&self, envelope: &'a Envelope) -> Result<(&'a PKESK, Option<SymmetricAlgorithm>, SessionKey)> {
        let packets = &envelope.session_keys;
        let secret_keys = || self.certs.iter().flat_map(|cert| cert.keys().secret());
        let pairs = packets.iter().flat_map(|packet| secret_keys().map(move |key| (packet, key.key())));
        let candidates = pairs.filter(|(packet, key)| {
            packet
                .recipient()
                .map_or(packet.pk_algo() == key.pk_algo(), |recipient| recipient.aliases(key.key_handle()))
        });
        let mut failure = None;
        for (packet, key) in candidates.take(MAX_KEY_ATTEMPTS) {
            if let Some(algorithm) = unsupported_algorithm(key) {
                let message = format!("the value is encrypted with {algorithm}, which is not supported");
                failure = Some(
                    Error::new(ErrorKind::Unsupported, message)
                        .with_remedy("decrypt it with GnuPG, and store it again for a key from `pgp::generate_keys`"),
                );
                continue;
            }
            match self.key_pair(key, "the key for this value").map(|mut pair| packet.decrypt(&mut pair, None)) {
                Ok(Some((cipher, session_key))) => return Ok((packet, cipher, session_key)),
                Ok(None) => {
                    if failure.is_none() && packet.recipient().is_some() {
                        failure = Some(tampered());
                    }
                }
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.unwrap_or_else(|| self.wrong_key(envelope)))
    }

    /// Explains why none of these keys is a recipient of `envelope`.
    fn wrong_key(&self, envelope: &Envelope) -> Error {
        if envelope.session_keys.is_empty() {
            if !envelope.has_passphrase {
                return tampered();
            }
            let message = "the value is encrypted to a password, as by `gpg -c`, and to no key";
            return Error::new(ErrorKind::WrongKey, message)
                .with_remedy("decrypt it with GnuPG, and store it with `Documents::write`");
        }
        let wanted: Vec<String> =
            envelope.session_keys.iter().take(8).map(|packet| name_by_handle(packet.recipient()).id).collect();
        let holds = if self.certs.is_empty() {
            "has no OpenPGP key"
        } else if self.certs.iter().any(Cert::is_tsk) {
            "has no such secret key"
        } else {
            "holds only public keys"
        };
        let message =
            format!("the value is encrypted to {}, and the keyring {} {holds}", wanted.join(", "), self.keyring);
        Error::new(ErrorKind::WrongKey, message)
            .with_remedy("use the secret keyring that goes with the public one it was stored with")
    }
}

/// These packets stand inside the encryption.
struct InnerPackets {
    literal: Plaintext,
    signatures: Vec<Signature>,
}

#[derive(Clone, Copy, PartialEq)]
enum Integrity {
    /// The packets stand within a version 1 packet, and the last of them must be a valid check.
    ToCheck,
    Checked,
}

fn parse(packets: &[u8]) -> Result<PacketParserResult<'_>> {
    let builder = PacketParserBuilder::from_bytes(packets).map_err(|_| tampered())?;
    builder
        .dearmor(Dearmor::Disabled)
        .automatic_hashing(false)
        .max_recursion_depth(MAX_NESTING)
        .build()
        .map_err(|_| tampered())
}

fn read_content(mut step: PacketParserResult<'_>, integrity: Integrity, limits: &Limits) -> Result<InnerPackets> {
    let top = isize::from(integrity == Integrity::ToCheck);
    let mut literal = None;
    let mut signatures = Vec::new();
    let mut checked = false;
    for _ in 0..MAX_INNER_PACKETS {
        let PacketParserResult::Some(mut parser) = step else {
            if integrity == Integrity::ToCheck && !checked {
                return Err(tampered());
            }
            return Ok(InnerPackets { literal: literal.ok_or_else(tampered)?, signatures });
        };
        // Anything unexpected stops here, as skipping it could mean inflating gigabytes.
        match &parser.packet {
            _ if checked || !(top..isize::from(MAX_NESTING)).contains(&parser.recursion_depth()) => {
                return Err(tampered());
            }
            Packet::Literal(_) if literal.is_none() => literal = Some(read_bounded(&mut parser, 0, limits)?),
            // Go's short first chunk makes the literal packet arrive unparsed.
            Packet::Unknown(unknown) if unknown.tag() == Tag::Literal && literal.is_none() => {
                skip_literal_header(&mut parser).map_err(|_| tampered())?;
                literal = Some(read_bounded(&mut parser, 0, limits)?);
            }
            Packet::Signature(signature) => signatures.push(signature.clone()),
            #[allow(deprecated, reason = "version 1 protection is what crypt writes")]
            Packet::MDC(check)
                if integrity == Integrity::ToCheck && check.valid() && parser.recursion_depth() == top =>
            {
                checked = true
            }
            Packet::CompressedData(_) | Packet::OnePassSig(_) => {}
            Packet::Padding(_) if parser.recursion_depth() == top => {}
            _ => return Err(tampered()),
        }
        step = parser.recurse().map_err(|_| tampered())?.1;
    }
    Err(tampered())
}

/// The header has the format, the length of the file name, that name and a date. The format is ignored: crypt
/// marks its gzip data as text.
fn skip_literal_header(body: &mut impl Read) -> std::io::Result<()> {
    let mut start = [0; 2];
    body.read_exact(&mut start)?;
    body.read_exact(&mut vec![0; usize::from(start[1]) + 4])
}

fn read_bounded(source: impl Read, expected: usize, limits: &Limits) -> Result<Plaintext> {
    let most = limits.max_bytes.saturating_add(1);
    let mut bytes = Zeroizing::new(Vec::with_capacity(expected.clamp(4096.min(most), most)));
    let outcome = source.take(most as u64).read_to_end(&mut bytes);
    limits.check_bytes(bytes.len())?;
    outcome.map_err(|_| tampered())?;
    Ok(std::mem::take(&mut *bytes).into())
}

/// A message that GnuPG made straight from a file has no gzip layer, and is taken as it is.
fn unzip(literal: &Plaintext, limits: &Limits) -> Result<Plaintext> {
    if !literal.starts_with(&[0x1f, 0x8b]) {
        return Ok(literal.clone());
    }
    let Some(size) = literal.last_chunk() else { return Ok(literal.clone()) };
    // With room for the stated size, growing leaves no unwiped copy behind.
    match read_bounded(
        MultiGzDecoder::new(&literal[..]),
        (u32::from_le_bytes(*size) as usize).saturating_add(1),
        limits,
    ) {
        // The key of a sops document, or a share of it, is random bytes that may start as gzip does.
        Err(_) if matches!(literal.len(), 32 | 33) => Ok(literal.clone()),
        outcome => outcome,
    }
}
