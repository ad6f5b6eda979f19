//! This module gets a document's own key from whoever holds it, or from the shares of enough groups.

use keystrata_core::decrypt::{Decryptor, Plaintext};
use keystrata_core::{Error, ErrorKind, Limits, Result};
use zeroize::Zeroizing;

use crate::errors::altered;
use crate::metadata::{KeyKind, MasterKey, Metadata};

const NAMED_AT_MOST: usize = 8;

fn is_local(recipient: &&MasterKey) -> bool {
    !matches!(recipient.kind, KeyKind::Service(_))
}

fn labels<'a>(recipients: impl Iterator<Item = &'a MasterKey>) -> String {
    recipients.take(NAMED_AT_MOST).map(MasterKey::label).collect::<Vec<_>>().join(", ")
}

pub(crate) fn recover(metadata: &Metadata, keys: &dyn Decryptor) -> Result<Plaintext> {
    let groups = &metadata.groups;
    let needed = metadata.threshold();
    if groups.iter().filter(|group| group.iter().any(|recipient| is_local(&recipient))).count() < needed {
        let services = labels(groups.iter().flatten().filter(|recipient| !is_local(recipient)));
        let message =
            format!("the sops document cannot be opened without a key service, and none is asked: {services}");
        return Err(Error::new(ErrorKind::Unsupported, message)
            .with_remedy("add a key of age or OpenPGP to it, with `sops updatekeys` or `sops rotate -i --add-age`"));
    }
    let mut shares = Vec::new();
    let mut closed = Vec::new();
    let mut failure = None;
    // No data key is longer than this limit, so anything longer is refused before it is unpacked.
    let limits = Limits::default().with_max_bytes(1 << 10);
    for group in groups {
        let open = |recipient: &MasterKey| match keys.decrypt_data_key("sops", recipient.sealed.as_bytes(), &limits) {
            Ok(share) => Some(share),
            Err(error) => {
                match error.kind() {
                    ErrorKind::WrongKey => {}
                    ErrorKind::Tampered | ErrorKind::EncryptionMismatch | ErrorKind::Limit => {
                        failure.get_or_insert_with(|| {
                            altered(&format!("its key for {} does not hold", recipient.label()))
                        });
                    }
                    _ => failure = Some(error),
                }
                None
            }
        };
        match group.iter().filter(is_local).find_map(open) {
            Some(share) => shares.push(share),
            None => closed.extend(group.iter().filter(is_local)),
        }
        if shares.len() == needed {
            return if groups.len() == 1 { Ok(shares.remove(0)) } else { combined(&shares) };
        }
    }
    Err(failure.unwrap_or_else(|| wrong_key(metadata, shares.len(), &closed)))
}

fn combined(shares: &[Plaintext]) -> Result<Plaintext> {
    // sops puts a share's number last, and `vsss_rs` wants it first.
    let turned = |share: &Plaintext| share.split_last().map(|(number, rest)| [&[*number], rest].concat());
    let shares = Zeroizing::new(shares.iter().filter_map(turned).collect::<Vec<_>>());
    vsss_rs::Gf256::combine_bytes(&*shares)
        .map(Plaintext::from)
        .map_err(|_| altered("the shares of its key do not fit"))
}

fn wrong_key(metadata: &Metadata, opened: usize, closed: &[&MasterKey]) -> Error {
    let names = labels(closed.iter().copied());
    let groups = metadata.groups.len();
    let message = if groups == 1 {
        format!("the sops document is encrypted to {names}, and no secret key at hand is one of them")
    } else {
        let needed = metadata.threshold();
        format!(
            "the sops document needs a key from {needed} of its {groups} groups, and {opened} opened; the others have {names}"
        )
    };
    let of_openpgp = closed.iter().any(|recipient| recipient.kind == KeyKind::OpenPgp);
    let hint = if of_openpgp { "; GnuPG is not asked, so export its key with `gpg --export-secret-keys`" } else { "" };
    Error::new(ErrorKind::WrongKey, message)
        .with_remedy(format!("give the secret half of such a key, as the keyring or in SOPS_AGE_KEY_FILE, or have yours added with `sops updatekeys`{hint}"))
}
