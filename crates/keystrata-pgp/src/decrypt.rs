//! Reading the stored form.
//!
//! Sequoia's own decryptor refuses what Go's crypt writes, so this drives its packet parser, and
//! the integrity check is ours to enforce: nothing is returned before it has passed.

use std::io::Read;

use flate2::read::MultiGzDecoder;
use keystrata_core::decrypt::Plaintext;
use keystrata_core::{Error, ErrorKind, Limits, Result};
use sequoia_openpgp::Packet;
use sequoia_openpgp::crypto::SessionKey;
use sequoia_openpgp::packet::{PKESK, Signature, Tag};
use sequoia_openpgp::parse::{Dearmor, PacketParser, PacketParserBuilder, PacketParserResult, Parse};
use sequoia_openpgp::types::SymmetricAlgorithm;
use zeroize::Zeroizing;

use crate::framing::{self, tampered};
use crate::keyring::is_elgamal;
use crate::{KeyName, Keyring, Opened};

/// Encryption, compression and the data, with one level to spare.
const MAX_NESTING: u8 = 4;
const MAX_INNER_PACKETS: usize = 64;
/// Each costs a private-key operation, and whoever writes the store chooses how many there are.
const MAX_KEY_ATTEMPTS: usize = 32;

/// The keys that `stored` is encrypted to. This needs no keyring.
///
/// # Errors
/// It is not an encrypted value.
pub fn recipients(stored: &[u8]) -> Result<Vec<KeyName>> {
    let message = framing::unwrap(stored)?;
    Ok(read_envelope(&message)?.session_keys.iter().map(|packet| KeyName::unknown(packet.recipient())).collect())
}

impl Keyring {
    /// Decrypts a stored value. Expired and revoked keys still decrypt, so that old values open.
    ///
    /// # Errors
    /// [`EncryptionMismatch`](ErrorKind::EncryptionMismatch) for plain text,
    /// [`WrongKey`](ErrorKind::WrongKey), [`Tampered`](ErrorKind::Tampered), and
    /// [`Limit`](ErrorKind::Limit) for a value that expands too far.
    pub fn decrypt(&self, stored: &[u8], limits: &Limits) -> Result<Opened> {
        let message = framing::unwrap(stored)?;
        let Envelope { session_keys, mut parser } = read_envelope(&message)?;
        let (cipher, session_key) = self.session_key(&session_keys)?;
        let needs_check_packet = parser.packet.version() == Some(1);
        parser.decrypt(cipher, &session_key).map_err(|_| tampered())?;
        let Content { literal, signatures, checked } = read_content(parser, limits)?;
        if needs_check_packet && !checked {
            return Err(tampered());
        }
        Ok(Opened { document: unzip(&literal, limits)?, literal, signatures })
    }

    fn session_key(&self, packets: &[PKESK]) -> Result<(Option<SymmetricAlgorithm>, SessionKey)> {
        let secret_keys = || self.certs.iter().flat_map(|cert| cert.keys().secret());
        let pairs = packets.iter().flat_map(|packet| secret_keys().map(move |key| (packet, key.key())));
        let candidates = pairs.filter(|(packet, key)| {
            packet
                .recipient()
                .map_or(packet.pk_algo() == key.pk_algo(), |recipient| recipient.aliases(key.key_handle()))
        });
        let mut failure = None;
        for (packet, key) in candidates.take(MAX_KEY_ATTEMPTS) {
            if is_elgamal(key.pk_algo()) {
                failure = Some(
                    Error::new(ErrorKind::Unsupported, "the value is encrypted with ElGamal, which is not supported")
                        .with_remedy("decrypt it with GnuPG, and store it again for a key from `pgp::generate_keys`"),
                );
            } else if let Ok(mut pair) = key.clone().into_keypair() {
                if let Some(found) = packet.decrypt(&mut pair, None) {
                    return Ok(found);
                }
                failure = failure.or(packet.recipient().map(|_| tampered()));
            } else {
                failure = Some(self.error("the key for this value is locked", "give its passphrase"));
            }
        }
        Err(failure.unwrap_or_else(|| {
            let wanted: Vec<String> =
                packets.iter().take(8).map(|packet| KeyName::unknown(packet.recipient()).id).collect();
            let holds =
                if secret_keys().next().is_none() { "holds only public keys" } else { "has no such secret key" };
            let wanted = if wanted.is_empty() { "a password".to_owned() } else { wanted.join(", ") };
            Error::new(
                ErrorKind::WrongKey,
                format!("the value is encrypted to {wanted}, and the keyring {} {holds}", self.name()),
            )
            .with_remedy("use the secret keyring that goes with the public one it was stored with")
        }))
    }
}

/// What stands outside the encryption.
struct Envelope<'a> {
    session_keys: Vec<PKESK>,
    /// It stands at the encrypted data.
    parser: PacketParser<'a>,
}

fn read_envelope(message: &[u8]) -> Result<Envelope<'_>> {
    let builder = PacketParserBuilder::from_bytes(message).map_err(|_| tampered())?;
    let mut step = builder
        .dearmor(Dearmor::Disabled)
        .automatic_hashing(false)
        .max_recursion_depth(MAX_NESTING)
        .build()
        .map_err(|_| tampered())?;
    let mut session_keys = Vec::new();
    while let PacketParserResult::Some(parser) = step {
        if matches!(parser.packet, Packet::SEIP(_)) {
            return Ok(Envelope { session_keys, parser });
        }
        let (packet, next) = parser.next().map_err(|_| tampered())?;
        if let Packet::PKESK(packet) = packet {
            session_keys.push(packet);
        }
        step = next;
    }
    Err(tampered())
}

/// What stands inside the encryption.
struct Content {
    literal: Plaintext,
    signatures: Vec<Signature>,
    /// Whether the last packet was a valid integrity check.
    checked: bool,
}

fn read_content(encrypted: PacketParser<'_>, limits: &Limits) -> Result<Content> {
    let mut step = encrypted.recurse().map_err(|_| tampered())?.1;
    let (mut literal, mut signatures, mut checked) = (None, Vec::new(), false);
    for _ in 0..MAX_INNER_PACKETS {
        let PacketParserResult::Some(mut parser) = step else {
            return Ok(Content { literal: literal.ok_or_else(tampered)?, signatures, checked });
        };
        // Anything unexpected stops here, as skipping it could mean inflating gigabytes.
        match &parser.packet {
            _ if checked || !(1..isize::from(MAX_NESTING)).contains(&parser.recursion_depth()) => {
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
            Packet::MDC(check) if check.valid() && parser.recursion_depth() == 1 => checked = true,
            Packet::CompressedData(_) | Packet::OnePassSig(_) => {}
            Packet::Padding(_) if parser.recursion_depth() == 1 => {}
            _ => return Err(tampered()),
        }
        step = parser.recurse().map_err(|_| tampered())?.1;
    }
    Err(tampered())
}

/// The format, the length of the file name, that name and a date. The format is ignored: crypt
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
    let ([0x1f, 0x8b, ..], Some(size)) = (&literal[..], literal.last_chunk()) else { return Ok(literal.clone()) };
    // With room for the stated size, growing leaves no unwiped copy behind.
    read_bounded(MultiGzDecoder::new(&literal[..]), (u32::from_le_bytes(*size) as usize).saturating_add(1), limits)
}
