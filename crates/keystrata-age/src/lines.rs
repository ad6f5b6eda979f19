//! This module takes a file of keys apart: recipients, identities, SSH keys and comments, in any order.

use std::ops::Range;
use std::sync::Arc;

use age::{pq, ssh, x25519};
use keystrata_core::decrypt::Plaintext;
use keystrata_core::internal::is_age;
use keystrata_core::internal::text::utf8;
use keystrata_core::{Error, ErrorKind, Result};

use crate::header::{PASSPHRASE, readers};
use crate::key::{Key, Recipient, SecretKey};

const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";
/// `age-keygen` writes these comments before each identity, and they name no holder.
const KEYGEN_COMMENTS: [&str; 2] = ["created:", "public key:"];
const PLUGIN: &str = "is a key for a plug-in of age, and none is run";
const DAMAGED: &str = "is a damaged key";
const SSH_KINDS: &str = "is an SSH key that age cannot use; it takes Ed25519, and RSA of 2048 to 4096 bits";

/// An entry is a line or an armored block that is no comment.
pub(crate) struct KeyEntry {
    pub(crate) line: usize,
    /// The range covers the entry's bytes, with those of the comment that names it.
    pub(crate) range: Range<usize>,
    /// The result has the entry's keys, or says what is wrong with it in words that quote nothing.
    pub(crate) keys: Result<Vec<Key>, &'static str>,
    pub(crate) is_like_a_key: bool,
}

fn is_like_a_key(line: &str) -> bool {
    let starts = [BEGIN, "age1", "age-secret-key-", "age-plugin-", "ssh-", "ecdsa-", "sk-"];
    starts.iter().any(|start| line.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start)))
}

fn trimmed(line: &str) -> &str {
    utf8(line.as_bytes()).unwrap_or(line).trim()
}

/// Tells whether `bytes` are meant to hold keys of age or SSH.
pub(crate) fn mentions_keys(bytes: &[u8]) -> bool {
    let lines = bytes.split(|&byte| byte == b'\n');
    is_age(bytes) || lines.filter_map(|line| str::from_utf8(line).ok()).any(|line| is_like_a_key(trimmed(line)))
}

pub(crate) fn entries(bytes: &[u8]) -> Vec<KeyEntry> {
    if bytes.starts_with(b"age-encryption.org/") {
        return vec![KeyEntry {
            line: 1,
            range: 0..bytes.len(),
            keys: locked_file(bytes).map(|key| vec![key]),
            is_like_a_key: true,
        }];
    }
    let mut lines = bytes.split_inclusive(|&byte| byte == b'\n').zip(1..).scan(0, |end, (line, number)| {
        *end += line.len();
        Some((number, *end - line.len()..*end, trimmed(str::from_utf8(line).unwrap_or("\u{fffd}"))))
    });
    let mut entries = Vec::new();
    let mut comment = None;
    while let Some((number, mut range, line)) = lines.next() {
        if line.is_empty() {
            comment = None;
        } else if let Some(text) = line.strip_prefix('#').map(str::trim) {
            // A secret key that was commented out must not become the name of the next.
            if !KEYGEN_COMMENTS.iter().any(|start| text.starts_with(start)) {
                comment = if is_name(text) { Some((range.start, text)) } else { None };
            }
        } else {
            let mut keys = if line.starts_with(BEGIN) {
                range.end = lines.find(|(.., line)| line.starts_with(END)).map_or(bytes.len(), |(_, last, _)| last.end);
                block(&bytes[range.clone()]).map(|key| vec![key])
            } else {
                keys_on(line)
            };
            if let Some((start, text)) = comment.take()
                && let Ok([key]) = keys.as_deref_mut()
                && key.comment.is_none()
            {
                key.comment = Some(text.to_owned());
                range.start = start;
            }
            entries.push(KeyEntry { line: number, range, keys, is_like_a_key: is_like_a_key(line) });
        }
    }
    entries
}

fn is_name(comment: &str) -> bool {
    !comment.is_empty()
        && comment.len() < 200
        && !comment.to_uppercase().contains("AGE-")
        && !mentions_keys(comment.as_bytes())
}

fn name_in(comment: &str) -> Option<String> {
    if is_name(comment) { Some(comment.to_owned()) } else { None }
}

fn keys_on(line: &str) -> Result<Vec<Key>, &'static str> {
    if ["ssh-", "ecdsa-", "sk-"].iter().any(|start| line.starts_with(start)) {
        let mut words = line.split_whitespace();
        let key = words.by_ref().take(2).collect::<Vec<_>>().join(" ").parse().map_err(|error| match error {
            ssh::ParseRecipientKeyError::Invalid(_) => DAMAGED,
            _ => SSH_KINDS,
        })?;
        let comment = words.collect::<Vec<_>>().join(" ");
        // `cat` joins two keys if the first file does not end its line.
        if comment.contains("ssh-") && comment.contains(" AAAA") || comment.contains("AGE-SECRET") {
            return Err("holds more than one key");
        }
        let comment = name_in(&comment);
        return Ok(vec![Key { recipient: Some(Recipient::Ssh(Box::new(key))), secret: SecretKey::Absent, comment }]);
    }
    let (keys, comment) = line.split_once(" #").map_or((line, ""), |(keys, comment)| (keys, comment.trim()));
    let words = keys.split([' ', '\t', ',']).filter(|word| !word.is_empty());
    words.map(|word| Ok(Key { comment: name_in(comment), ..native(word)? })).collect()
}

fn native(word: &str) -> Result<Key, &'static str> {
    let (recipient, secret) = if let Ok(key) = word.parse::<x25519::Identity>() {
        (Recipient::Classic(key.to_public()), SecretKey::Ready(Arc::new(key)))
    } else if let Ok(key) = word.parse::<pq::Identity>() {
        (Recipient::PostQuantum(Box::new(key.to_public())), SecretKey::Ready(Arc::new(key)))
    } else if let Ok(key) = word.parse() {
        (Recipient::Classic(key), SecretKey::Absent)
    } else if let Ok(key) = word.parse() {
        (Recipient::PostQuantum(Box::new(key)), SecretKey::Absent)
    } else if word.starts_with("AGE-PLUGIN-") || word.len() > 62 && is_plugin_recipient(word) {
        return Err(PLUGIN);
    } else {
        return Err(if is_like_a_key(word) { DAMAGED } else { "is neither a key nor a comment" });
    };
    Ok(Key { recipient: Some(recipient), secret, comment: None })
}

/// Bech32 has no `1` but the one that ends the prefix.
fn is_plugin_recipient(word: &str) -> bool {
    let name = word.strip_prefix("age1").and_then(|rest| rest.split_once('1'));
    name.is_some_and(|(name, _)| name.len() < 32 && name != "pq")
}

fn locked_file(bytes: &[u8]) -> Result<Key, &'static str> {
    if readers(bytes).is_none_or(|readers| readers != [PASSPHRASE]) {
        return Err("starts an encrypted value, and no key");
    }
    Ok(Key { recipient: None, secret: SecretKey::LockedFile(bytes.to_vec().into()), comment: None })
}

fn block(bytes: &[u8]) -> Result<Key, &'static str> {
    // A variable or an editor may have indented the block, or dropped the last line's end.
    let mut text = zeroize::Zeroizing::new(String::with_capacity(bytes.len() + 1));
    for line in str::from_utf8(bytes).map_err(|_| DAMAGED)?.lines() {
        text.push_str(trimmed(line));
        text.push('\n');
    }
    if is_age(text.as_bytes()) {
        return locked_file(text.as_bytes());
    }
    let identity = ssh::Identity::from_buffer(text.as_bytes(), None)
        .map_err(|_| "starts a block that is damaged, or is no key of age or OpenSSH")?;
    let secret = match &identity {
        ssh::Identity::Unencrypted(_) => SecretKey::Ready(Arc::new(identity.clone())),
        ssh::Identity::Encrypted(key) => SecretKey::LockedSsh(key.clone()),
        ssh::Identity::Unsupported(ssh::UnsupportedKey::EncryptedPem | ssh::UnsupportedKey::EncryptedSsh(_)) => {
            return Err(
                "is an SSH key that is locked in a way that age cannot undo; lock it anew with `ssh-keygen -p`",
            );
        }
        ssh::Identity::Unsupported(_) => return Err(SSH_KINDS),
    };
    let recipient = ssh::Recipient::try_from(identity).map_err(|_| SSH_KINDS)?;
    Ok(Key { recipient: Some(Recipient::Ssh(Box::new(recipient))), secret, comment: None })
}

/// Returns `keyring` without the key that has this `id`, and without the comment that names it.
pub(crate) fn without_key(keyring: &[u8], id: &str) -> Result<Plaintext> {
    let mut kept = Vec::with_capacity(keyring.len());
    let mut copied = 0;
    for KeyEntry { line, range, keys, .. } in entries(keyring) {
        match keys.as_deref().unwrap_or_default() {
            keys if keys.iter().all(|key| key.id() != id) => {}
            [Key { secret: SecretKey::Absent, .. }] => {
                kept.extend_from_slice(&keyring[copied..range.start]);
                copied = range.end;
            }
            _ => {
                let message = format!("line {line} holds a secret key, which would be lost, or several keys");
                return Err(Error::new(ErrorKind::Keyring, message).with_remedy("take the key out with an editor"));
            }
        }
    }
    kept.extend_from_slice(&keyring[copied..]);
    Ok(kept.into())
}
