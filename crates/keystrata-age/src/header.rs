//! age does not say who can open a file, so we add a stanza that lists the readers, which age passes over.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Read};

use age::armor::ArmoredReader;
use age_core::format::{FileKey, Stanza};
use keystrata_core::internal::is_age;
use keystrata_core::internal::text::without_mark;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::peer::tampered;

/// The tag of our stanza is part of the stored format. Its arguments are the readers' IDs.
const READERS_TAG: &str = "keystrata-readers";
pub(crate) const PASSPHRASE: &str = "a passphrase";
/// Each recipient may cost a private-key operation, and whoever writes the store chooses how many there are.
pub(crate) const MAX_RECIPIENTS: usize = 1024;
const MAX_HEADER_BYTES: u64 = 4 << 20;

/// Returns `stored` without its armor.
pub(crate) fn unarmored(stored: &[u8]) -> impl BufRead {
    let text = without_mark(stored).trim_ascii();
    BufReader::new(ArmoredReader::new(if text.starts_with(b"-----") { text } else { stored }))
}

/// This recipient also lists all the file's readers.
pub(crate) struct ListingRecipient<'a> {
    pub(crate) recipient: &'a dyn age::Recipient,
    pub(crate) readers: Vec<String>,
}

impl age::Recipient for ListingRecipient<'_> {
    fn wrap_file_key(&self, key: &FileKey) -> Result<(Vec<Stanza>, HashSet<String>), age::EncryptError> {
        let (mut stanzas, labels) = self.recipient.wrap_file_key(key)?;
        stanzas.push(Stanza { tag: READERS_TAG.into(), args: self.readers.clone(), body: Vec::new() });
        Ok((stanzas, labels))
    }
}

#[derive(Default)]
pub(crate) struct Header {
    /// Each stanza with a key has words here that tell it from any other.
    unnamed: Vec<String>,
    listed: Vec<String>,
}

impl Header {
    /// Takes in the stanzas of `stored`, as far as it gets.
    pub(crate) fn read(&mut self, stored: &[u8]) -> Result<()> {
        for line in unarmored(stored).take(MAX_HEADER_BYTES).lines() {
            let line = line.map_err(|_| tampered())?;
            if line.starts_with("--- ") {
                return Ok(());
            }
            let Some(mut words) = line.strip_prefix("-> ").map(|stanza| stanza.split(' ')) else { continue };
            match words.next().unwrap_or_default() {
                READERS_TAG => self.listed.extend(words.filter(|id| is_id(id)).map(str::to_owned)),
                "scrypt" => self.unnamed.push(PASSPHRASE.into()),
                tag if tag.ends_with("-grease") => {}
                tag => {
                    let tag = printable_start(tag, 20);
                    let mark = printable_start(words.next().unwrap_or_default(), 8);
                    self.unnamed.push(format!("an unnamed {tag} key [{mark}]"));
                }
            }
            if self.unnamed.len() > MAX_RECIPIENTS {
                let error =
                    Error::new(ErrorKind::Limit, format!("the value has more than {MAX_RECIPIENTS} recipients"));
                return Err(error.with_remedy("encrypt it to fewer keys"));
            }
        }
        Err(tampered())
    }

    pub(crate) fn names_readers(&self) -> bool {
        self.listed.len() == self.unnamed.len()
    }

    pub(crate) fn readers(&self) -> &[String] {
        if self.names_readers() { &self.listed } else { &self.unnamed }
    }
}

fn printable_start(word: &str, length: usize) -> String {
    word.chars().filter(char::is_ascii_graphic).take(length).collect()
}

fn is_id(word: &str) -> bool {
    word.len() == 16 && word.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Returns whoever can open `stored`, as far as that can be told, or `None` if it is no file of age.
pub(crate) fn readers(stored: &[u8]) -> Option<Vec<String>> {
    if !is_age(stored) {
        return None;
    }
    let mut header = Header::default();
    match header.read(stored) {
        Ok(()) => Some(header.readers().to_vec()),
        Err(_) => Some(header.unnamed),
    }
}
