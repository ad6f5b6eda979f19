//! This module ends the trust in one holder of a keyring. The other holders' bytes stay as they are.

use keystrata_core::decrypt::Plaintext;
use keystrata_core::{ErrorKind, Result};
use keystrata_crypto::{Holder, Keyring, keys_in};
use sequoia_openpgp::serialize::SerializeInto;
use sequoia_openpgp::types::ReasonForRevocation;
use sequoia_openpgp::{Cert, Packet, armor};

use crate::from_sequoia;
use crate::keyring_parts::{KeyBlock, parts};
use crate::keys::PgpKeys;

/// Returns the bytes of a keyring with `holder` revoked by its own key, which `secret` has unlocked.
///
/// A revocation outlasts any older copy of the key that is added to the keyring later.
///
/// # Errors
/// [`Keyring`](ErrorKind::Keyring) if `keyring` does not parse, or `secret` lacks that key.
pub fn revoke_key(keyring: &[u8], holder: &Holder, secret: &Keyring) -> Result<Plaintext> {
    let none = PgpKeys::of("of another cipher", std::iter::empty(), &[])?;
    let secret = keys_in::<PgpKeys>(secret).unwrap_or(&none);
    let own = secret.certs.iter().find(|cert| is_holder(cert, holder));
    let primary = own.and_then(|cert| cert.primary_key().key().parts_as_secret().ok());
    let primary = primary.ok_or_else(|| {
        secret.error(format!("it lacks the secret key of {}", holder.name), "give the keyring that has it")
    })?;
    let mut signer = secret.key_pair(primary, "the primary key")?;
    rewrite(keyring, holder, |cert| {
        // Other programs let a key that was merely retired keep its old signatures.
        let revocation = cert.revoke(&mut signer, ReasonForRevocation::Unspecified, b"")?;
        Ok(Some(cert.insert_packets(revocation)?.0))
    })
}

/// Returns the bytes of a keyring without `holder`.
pub(crate) fn remove(keyring: &[u8], holder: &Holder) -> Result<Plaintext> {
    rewrite(keyring, holder, |_| Ok(None))
}

fn is_holder(cert: &Cert, holder: &Holder) -> bool {
    cert.fingerprint().to_hex() == holder.fingerprint
}

fn rewrite(
    keyring: &[u8],
    holder: &Holder,
    mut change: impl FnMut(Cert) -> sequoia_openpgp::Result<Option<Cert>>,
) -> Result<Plaintext> {
    let mut rewritten = Vec::with_capacity(keyring.len() * 2);
    let mut copied = 0;
    for part in
        parts("the keyring", keyring)?.into_iter().filter(|part| part.certs.iter().any(|cert| is_holder(cert, holder)))
    {
        rewritten.extend_from_slice(&keyring[copied..part.range.start]);
        copied = part.range.end;
        let changed = write_part(
            part,
            |cert| if is_holder(&cert, holder) { change(cert) } else { Ok(Some(cert)) },
            &mut rewritten,
        );
        changed.map_err(|error| from_sequoia(ErrorKind::Keyring, "cannot change the keyring", &error))?;
    }
    rewritten.extend_from_slice(&keyring[copied..]);
    Ok(rewritten.into())
}

fn write_part(
    part: KeyBlock,
    change: impl FnMut(Cert) -> sequoia_openpgp::Result<Option<Cert>>,
    out: &mut Vec<u8>,
) -> sequoia_openpgp::Result<()> {
    let certs: Vec<Cert> =
        part.certs.into_iter().map(change).filter_map(Result::transpose).collect::<Result<_, _>>()?;
    // The revocations may be about other keys, and must not go with this one.
    let revocations = part.revocations.iter().map(Packet::to_vec);
    let packets =
        certs.iter().map(|cert| cert.as_tsk().to_vec()).chain(revocations).collect::<Result<Vec<_>, _>>()?.concat();
    if !part.is_armored || packets.is_empty() {
        out.extend(packets);
        return Ok(());
    }
    let kind = if certs.iter().any(Cert::is_tsk) { armor::Kind::SecretKey } else { armor::Kind::PublicKey };
    let mut writer = armor::Writer::new(out, kind)?;
    std::io::Write::write_all(&mut writer, &packets)?;
    Ok(writer.finalize().map(drop)?)
}
