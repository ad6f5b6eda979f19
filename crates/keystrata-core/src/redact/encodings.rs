//! The common ways in which code writes bytes as text, and how to undo them.
//!
//! An encoder has many options, and may be given a secret together with other text. So a message is decoded and then
//! searched, which finds every such variant.

use std::ops::Range;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use percent_encoding::percent_decode_str;

use super::{is_plain_word, runs};

/// A part of some text, and the bytes that it stands for if it is an encoding.
pub(super) struct Decoded {
    pub(super) place: Range<usize>,
    pub(super) bytes: Vec<u8>,
}

struct Encoding {
    has_letter: fn(char) -> bool,
    /// Gives each way in which a run of the encoding's letters can be read.
    decode: fn(&str) -> Vec<Vec<u8>>,
}

const ENCODINGS: [Encoding; 5] = [
    Encoding { has_letter: |letter| letter.is_ascii_alphanumeric() || "+/-_".contains(letter), decode: from_base64 },
    Encoding { has_letter: |letter| letter.is_ascii_alphanumeric(), decode: from_base32 },
    Encoding { has_letter: |letter| letter.is_ascii_hexdigit() || letter == ':', decode: from_hex },
    Encoding { has_letter: |letter| !letter.is_whitespace() && !"\"`<>".contains(letter), decode: from_percent },
    Encoding { has_letter: |letter| !"[]".contains(letter), decode: from_byte_list },
];

/// Every way in which a part of `text` can be decoded. Most of them are by chance, and give noise.
pub(super) fn decodings(text: &str) -> Vec<Decoded> {
    let mut found = Vec::new();
    for encoding in &ENCODINGS {
        for place in runs(text, encoding.has_letter) {
            let run = &text[place.clone()];
            if !is_plain_word(run) {
                found.extend((encoding.decode)(run).into_iter().map(|bytes| Decoded { place: place.clone(), bytes }));
            }
        }
    }
    found
}

/// Decodes an ASCII `run` from each place where a group may start, since other text may touch it on either side.
fn from_each_start(run: &str, group: usize, decode: impl Fn(&str) -> Option<Vec<u8>>) -> Vec<Vec<u8>> {
    let longest_from = |start: usize| (0..group).find_map(|cut| decode(run.get(start..run.len().checked_sub(cut)?)?));
    (0..group).filter_map(longest_from).collect()
}

fn from_base64(run: &str) -> Vec<Vec<u8>> {
    const FORGIVING: GeneralPurposeConfig = GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent);
    const BASE64: GeneralPurpose = GeneralPurpose::new(&base64::alphabet::STANDARD, FORGIVING);
    from_each_start(&run.replace('-', "+").replace('_', "/"), 4, |text| BASE64.decode(text).ok())
}

fn from_base32(run: &str) -> Vec<Vec<u8>> {
    data_encoding::BASE32_NOPAD_NOCASE.decode(run.as_bytes()).into_iter().collect()
}

fn from_hex(run: &str) -> Vec<Vec<u8>> {
    from_each_start(&run.replace(':', ""), 2, |text| data_encoding::HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok())
}

/// A form writes a space as `+`, which in the rest of a URL stands for itself.
fn from_percent(run: &str) -> Vec<Vec<u8>> {
    let readings = [run, &run.replace('+', " ")].map(|text| percent_decode_str(text).collect::<Vec<u8>>());
    readings.into_iter().filter(|bytes| bytes != run.as_bytes()).collect()
}

/// Reads bytes as `Debug` lists them, in decimal or in hexadecimal.
fn from_byte_list(run: &str) -> Vec<Vec<u8>> {
    let items = || run.trim().split_terminator(',').map(|item| item.trim().trim_start_matches("0x"));
    let in_radix = |radix| items().map(|item| u8::from_str_radix(item, radix).ok()).collect();
    [10, 16].into_iter().filter_map(in_radix).collect()
}
