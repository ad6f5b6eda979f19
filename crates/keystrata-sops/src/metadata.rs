//! The metadata stands under `sops`. It says who holds the document's key, and has its MAC.

use std::collections::BTreeMap;

use keystrata_core::{Error, ErrorKind, Result, Value, View};

use crate::errors::altered;

/// Each sealed key may cost private-key operations, and whoever writes the store chooses how many
/// there are. This is room for some 600 keys of age.
const MAX_SEALED_BYTES: usize = 256 << 10;
const LONGEST_NAME: usize = 200;

/// The fields have the names that sops gives them in flat formats, such as `age__list_0__map_enc`.
pub(crate) type MetadataFields = BTreeMap<String, String>;

/// A key of this kind protects one copy of a document's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyKind {
    /// The key is of age or SSH.
    Age,
    /// The key is of OpenPGP.
    OpenPgp,
    /// The key is held by the service of this name, which is never asked.
    Service(&'static str),
}

/// A master key can open a document, or has a share in that.
#[derive(Clone, Debug)]
pub(crate) struct MasterKey {
    /// The kind says which cipher or service has the key.
    pub(crate) kind: KeyKind,
    /// The name is the recipient, fingerprint or address that the document claims.
    pub(crate) name: String,
    /// This is the document's key, or the group's share of it, encrypted to the master key.
    pub(crate) sealed: String,
}

impl MasterKey {
    /// Returns the key's name, fit for a message.
    pub(crate) fn label(&self) -> String {
        let name: String = self.name.chars().take(80).flat_map(char::escape_debug).collect();
        if let KeyKind::Service(service) = self.kind { format!("{service} {name}") } else { name }
    }
}

pub(crate) struct Metadata {
    /// There is at least one group, and no group is empty.
    pub(crate) groups: Vec<Vec<MasterKey>>,
    pub(crate) fields: MetadataFields,
}

pub(crate) fn flattened(metadata: &Value) -> MetadataFields {
    fn add(fields: &mut MetadataFields, name: &str, value: &Value) {
        match value.view() {
            _ if name.len() > LONGEST_NAME => {}
            View::Map(map) => {
                for (key, child) in map.iter() {
                    add(fields, &format!("{name}__map_{key}"), child);
                }
            }
            View::List(items) => {
                for (index, item) in items.iter().enumerate() {
                    add(fields, &format!("{name}__list_{index}"), item);
                }
            }
            _ => fields.extend(value.to_text().map(|text| (name.to_owned(), text))),
        }
    }
    let mut fields = MetadataFields::new();
    for (name, value) in metadata.as_map().into_iter().flat_map(|map| map.iter()) {
        add(&mut fields, name, value);
    }
    fields
}

/// `age__list_2__map_enc` is the list `age`, the index 2 and the field `enc`.
fn item_field(name: &str) -> Option<(&str, usize, &str)> {
    let (list, rest) = name.split_once("__list_")?;
    let (index, field) = rest.split_once("__map_")?;
    Some((list, index.parse().ok()?, field))
}

fn kind_of(list: &str) -> KeyKind {
    match list {
        "age" => KeyKind::Age,
        "pgp" => KeyKind::OpenPgp,
        "kms" => KeyKind::Service("AWS KMS"),
        "gcp_kms" => KeyKind::Service("GCP KMS"),
        "azure_kv" => KeyKind::Service("Azure Key Vault"),
        "hc_vault" => KeyKind::Service("Vault transit"),
        _ => KeyKind::Service("a key service"),
    }
}

impl Metadata {
    pub(crate) fn new(fields: MetadataFields) -> Result<Self> {
        // `None` is for the keys that stand in no group.
        let mut groups = BTreeMap::<Option<usize>, BTreeMap<(&str, usize), MasterKey>>::new();
        for (name, text) in &fields {
            let (group, name) = match item_field(name) {
                Some(("key_groups", group, rest)) => (Some(group), rest),
                _ => (None, name.as_str()),
            };
            let Some((list, index, field)) = item_field(name) else { continue };
            let new = || MasterKey { kind: kind_of(list), name: String::new(), sealed: String::new() };
            let recipient = groups.entry(group).or_default().entry((list, index)).or_insert_with(new);
            match field {
                "enc" => recipient.sealed.clone_from(text),
                "recipient" | "fp" | "arn" | "resource_id" | "vault_url" | "vault_address" | "key_id" => {
                    recipient.name.clone_from(text);
                }
                _ => {}
            }
        }
        let groups = groups.remove(&None).map_or_else(|| groups.into_values().collect(), |only| vec![only]);
        let groups: Vec<Vec<MasterKey>> = groups.into_iter().map(|group| group.into_values().collect()).collect();
        if groups.is_empty() {
            return Err(altered("it names no key"));
        } else if groups.iter().flatten().map(|recipient| recipient.sealed.len()).sum::<usize>() > MAX_SEALED_BYTES {
            let message = format!("the sops document has more than {} KiB of keys", MAX_SEALED_BYTES >> 10);
            return Err(Error::new(ErrorKind::Limit, message).with_remedy("encrypt it to fewer keys"));
        }
        Ok(Self { groups, fields })
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        let text = self.fields.get(name)?;
        if text.is_empty() { None } else { Some(text) }
    }

    /// Returns how many groups it takes to open the document.
    pub(crate) fn threshold(&self) -> usize {
        match self.get("shamir_threshold").and_then(|text| text.parse().ok()) {
            Some(stated) if (2..=self.groups.len()).contains(&stated) => stated,
            _ => self.groups.len(),
        }
    }
}
