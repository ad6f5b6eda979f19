//! This module opens data that is encrypted in chunks, each with its own tag, as RFC 9580 and GnuPG write it.
//!
//! Sequoia has no reader for GnuPG's packet, and many systems' Nettle has no OCB. So the chunks are
//! walked here, and OCB is the `ocb3` crate's. Nothing is returned before the final tag holds.

use aes::cipher::consts::{U15, U16};
use aes::cipher::{BlockDecrypt, BlockEncrypt, BlockSizeUser, KeyInit};
use aes::{Aes128, Aes192, Aes256};
use keystrata_core::{Error, ErrorKind, Result};
use ocb3::Ocb3;
use ocb3::aead::AeadInPlace;
use sequoia_openpgp::anyhow::anyhow;
use sequoia_openpgp::crypto::SessionKey;
use sequoia_openpgp::crypto::aead::{SEIPv2Schedule, Schedule};
use sequoia_openpgp::types::{AEADAlgorithm, SymmetricAlgorithm};
use zeroize::Zeroizing;

use keystrata_crypto::peer::tampered;

const TAG_BYTES: usize = 16;
const SALT_BYTES: usize = 32;
/// GnuPG 2.3 wrote chunks of 128 MiB; later releases and RFC 9580 stop at 4 MiB.
const LARGEST_CHUNK_BYTE: u8 = 21;

type SequoiaResult<T = ()> = sequoia_openpgp::Result<T>;
type ChunkDecryptor<'a> = dyn FnMut(&SessionKey, &[u8], &[u8]) -> SequoiaResult + 'a;

/// Both kinds of packet start with these four bytes.
#[derive(Clone, Copy)]
struct AeadHeader {
    bytes: [u8; 4],
    cipher: SymmetricAlgorithm,
    mode: AEADAlgorithm,
    chunk_bytes: usize,
}

impl AeadHeader {
    fn take(body: &mut &[u8]) -> Result<Self> {
        let (&bytes @ [_, cipher, mode, chunk], rest) = body.split_first_chunk().ok_or_else(tampered)?;
        *body = rest;
        let cipher = SymmetricAlgorithm::from(cipher);
        let mode = AEADAlgorithm::from(mode);
        if chunk > LARGEST_CHUNK_BYTE || mode.nonce_size().is_err() || cipher.block_size().ok() != Some(16) {
            return Err(tampered());
        }
        Ok(Self { bytes, cipher, mode, chunk_bytes: 64 << chunk })
    }
}

/// Decrypts the body of a version 2 integrity packet.
pub(crate) fn open_standard(mut body: &[u8], key: &SessionKey) -> Result<Zeroizing<Vec<u8>>> {
    let header = AeadHeader::take(&mut body)?;
    let salt = body.split_off(..SALT_BYTES).ok_or_else(tampered)?;
    let schedule =
        SEIPv2Schedule::new(key, header.cipher, header.mode, header.chunk_bytes, salt).map_err(|_| tampered())?;
    open(header, &schedule, body)
}

/// Decrypts the body of GnuPG's packet, whose session key is meant for `cipher`.
pub(crate) fn open_gnupg(
    mut body: &[u8],
    cipher: Option<SymmetricAlgorithm>,
    key: &SessionKey,
) -> Result<Zeroizing<Vec<u8>>> {
    let header = AeadHeader::take(&mut body)?;
    let start = header.mode.nonce_size().ok().and_then(|length| body.split_off(..length)).ok_or_else(tampered)?;
    if header.bytes[0] != 1 || cipher != Some(header.cipher) {
        return Err(tampered());
    }
    open(header, &GnupgSchedule { header, key, start }, body)
}

struct GnupgSchedule<'a> {
    header: AeadHeader,
    key: &'a SessionKey,
    start: &'a [u8],
}

impl GnupgSchedule<'_> {
    fn with(&self, index: u64, total: &[u8], open: &mut ChunkDecryptor<'_>) -> SequoiaResult {
        let mut nonce = self.start.to_vec();
        let index = index.to_be_bytes();
        for (byte, count) in nonce.iter_mut().rev().zip(index.iter().rev()) {
            *byte ^= count;
        }
        open(self.key, &nonce, &[&[0xd4], &self.header.bytes[..], &index, total].concat())
    }
}

impl Schedule<()> for GnupgSchedule<'_> {
    fn chunk(&self, index: u64, open: &mut ChunkDecryptor<'_>) -> SequoiaResult {
        self.with(index, &[], open)
    }

    fn finalizer(&self, index: u64, length: u64, open: &mut ChunkDecryptor<'_>) -> SequoiaResult {
        self.with(index, &length.to_be_bytes(), open)
    }
}

fn open(header: AeadHeader, schedule: &dyn Schedule<()>, data: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
    let (chunks, last_tag) = data.split_last_chunk::<TAG_BYTES>().ok_or_else(tampered)?;
    let mut plain = Zeroizing::new(Vec::with_capacity(chunks.len()));
    let mut open_all = || {
        let mut count = 0;
        for chunk in chunks.chunks(header.chunk_bytes + TAG_BYTES) {
            schedule
                .chunk(count, &mut |key, nonce, context| open_chunk(header, key, nonce, context, chunk, &mut plain))?;
            count += 1;
        }
        let length = plain.len() as u64;
        schedule.finalizer(count, length, &mut |key, nonce, context| {
            open_chunk(header, key, nonce, context, last_tag, &mut plain)
        })
    };
    open_all().map_err(|error| match error.downcast_ref() {
        Some(
            sequoia_openpgp::Error::UnsupportedAEADAlgorithm(_)
            | sequoia_openpgp::Error::UnsupportedSymmetricAlgorithm(_),
        ) => {
            let message = format!(
                "the value is encrypted with {} in {} mode, which is not supported",
                header.cipher, header.mode
            );
            Error::new(ErrorKind::Unsupported, message)
                .with_remedy("encrypt it again with AES, or with `Documents::write`")
        }
        _ => tampered(),
    })?;
    Ok(plain)
}

/// Adds what `chunk` holds to `plain`.
fn open_chunk(
    header: AeadHeader,
    key: &SessionKey,
    nonce: &[u8],
    context: &[u8],
    chunk: &[u8],
    plain: &mut Vec<u8>,
) -> SequoiaResult {
    let (text, tag) = chunk.split_last_chunk::<TAG_BYTES>().ok_or_else(|| anyhow!("a chunk is cut off"))?;
    let start = plain.len();
    plain.extend_from_slice(text);
    let text = &mut plain[start..];
    let open_ocb = match (header.mode, header.cipher) {
        (AEADAlgorithm::OCB, SymmetricAlgorithm::AES128) => open_ocb::<Aes128>,
        (AEADAlgorithm::OCB, SymmetricAlgorithm::AES192) => open_ocb::<Aes192>,
        (AEADAlgorithm::OCB, SymmetricAlgorithm::AES256) => open_ocb::<Aes256>,
        (mode, cipher) => {
            return mode.context(cipher, key, context, nonce)?.for_decryption()?.decrypt_verify(text, chunk);
        }
    };
    open_ocb(key, nonce, context, text, tag)
}

fn open_ocb<Aes>(key: &[u8], nonce: &[u8], context: &[u8], text: &mut [u8], tag: &[u8; TAG_BYTES]) -> SequoiaResult
where
    Aes: BlockSizeUser<BlockSize = U16> + BlockEncrypt + BlockDecrypt + KeyInit,
{
    // The `ocb3` crate panics past its limit, which on a 32-bit target is 1 MiB.
    if text.len() >= ocb3::C_MAX {
        return Err(sequoia_openpgp::Error::UnsupportedAEADAlgorithm(AEADAlgorithm::OCB).into());
    }
    let mode = Ocb3::<Aes, U15>::new_from_slice(key).map_err(|_| anyhow!("the key has another length"))?;
    let nonce = <&[u8; 15]>::try_from(nonce)?;
    mode.decrypt_in_place_detached(nonce.into(), context, text, tag.into())
        .map_err(|_| anyhow!("the tag does not hold"))
}
