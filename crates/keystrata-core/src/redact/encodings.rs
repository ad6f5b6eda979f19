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

/// Gives each way in which a run of an encoding's letters can be read.
type Decode = fn(&str) -> Vec<Vec<u8>>;

/// Every way in which a part of `text` can be decoded. Most of them are by chance, and give noise.
pub(super) fn decodings(text: &str) -> Vec<Decoded> {
    let runs_of = |has_letter| runs(text, has_letter).collect::<Vec<_>>();
    let encodings: [(Vec<Range<usize>>, Decode); 6] = [
        (runs_of(|letter| letter.is_ascii_alphanumeric() || "+/-_".contains(letter)), from_base64),
        (runs_of(|letter| letter.is_ascii_alphanumeric()), from_base32),
        (runs_of(|letter| letter.is_ascii_hexdigit()), from_hex),
        (hex_dumps(text), from_hex),
        (runs_of(|letter| !letter.is_whitespace() && !"\"`<>".contains(letter)), from_percent),
        (runs_of(|letter| !"[]".contains(letter)), from_byte_list),
    ];
    let mut found = Vec::new();
    for (places, decode) in encodings {
        for place in places {
            let run = &text[place.clone()];
            if !is_plain_word(run) {
                found.extend(decode(run).into_iter().map(|bytes| Decoded { place: place.clone(), bytes }));
            }
        }
    }
    found
}

/// Where `text` has groups of hexadecimal digits with a sign or two between them, as in `68:75:6e` or `6875 6e74`.
fn hex_dumps(text: &str) -> Vec<Range<usize>> {
    let is_group = |word: &str| word.len().is_multiple_of(2) && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    let mut dumps = Vec::<Range<usize>>::new();
    for group in runs(text, char::is_alphanumeric).filter(|word| is_group(&text[word.clone()])) {
        match dumps.last_mut() {
            Some(dump) if group.start - dump.end <= 2 => dump.end = group.end,
            _ => dumps.push(group),
        }
    }
    dumps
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
    let digits = run.replace(|letter: char| !letter.is_ascii_hexdigit(), "");
    from_each_start(&digits, 2, |text| data_encoding::HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok())
}

/// Decodes `run` with `+` as itself and as a space, since an HTML form writes a space in that way.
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
