//! This module describes the holder of an OpenPGP key.

use keystrata_crypto::{Holder, SecretPart, Standing};
use sequoia_openpgp::Cert;
use sequoia_openpgp::policy::StandardPolicy;

use crate::keys::{OPENPGP, name_of};
use crate::signature::is_revoked;
use crate::unusable::is_stub;

pub(crate) fn describe(cert: &Cert) -> Holder {
    let policy = StandardPolicy::new();
    let standing = match cert.with_policy(&policy, None) {
        Err(_) => Standing::Unusable,
        Ok(valid) if is_revoked(&valid.revocation_status()) => Standing::Revoked,
        Ok(valid) if valid.alive().is_err() => Standing::Expired,
        Ok(_) => Standing::Valid,
    };
    let real = cert.keys().secret().filter(|key| !is_stub(key.key()));
    let secret = match real.map(|key| key.key().secret().is_encrypted()).max() {
        None => SecretPart::Absent,
        Some(true) => SecretPart::Locked,
        Some(false) => SecretPart::Unlocked,
    };
    let mut holder = Holder::new(OPENPGP, name_of(cert), secret);
    holder.fingerprint = cert.fingerprint().to_hex();
    holder.subkeys = cert.keys().subkeys().map(|key| key.key().keyid().to_hex()).collect();
    holder.standing = standing;
    holder
}
