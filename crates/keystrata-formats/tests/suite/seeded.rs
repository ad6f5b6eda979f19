//! Documents that are made of pieces at random, for comparing a reader with one from outside.

use fastrand::Rng;

/// Returns one of `usual`, and now and then one of `odd`.
pub(crate) fn pick<'a>(rng: &mut Rng, usual: &[&'a str], odd: &[&'a str]) -> &'a str {
    let among = if rng.u8(..12) == 0 { odd } else { usual };
    among[rng.usize(..among.len())]
}

/// What a check found a document to be.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    Read,
    Refused,
    /// The check has nothing to say about the document.
    NotJudged,
}

/// Checks 20,000 documents, of which half have a slip of one character.
/// It fails if too few are read or refused for the check to mean anything.
pub(crate) fn for_documents(document: impl Fn(&mut Rng) -> String, check: impl Fn(&str) -> Verdict) {
    const SLIPS: &[char] =
        &[' ', '\n', '\t', ':', '-', '#', '"', '\'', '[', ']', '{', '}', ',', '.', '=', '\\', '?', 'é'];
    let scale: u64 = std::env::var("LAWS_SCALE").map_or(1, |scale| scale.parse().expect("a number"));
    let cases = 20_000 * scale;
    let mut read = 0;
    let mut refused = 0;
    for seed in 0..cases {
        let rng = &mut Rng::with_seed(seed);
        let mut text = document(rng);
        let at = text.floor_char_boundary(rng.usize(..=text.len()));
        match rng.u8(..4) {
            0 => text.insert(at, SLIPS[rng.usize(..SLIPS.len())]),
            1 if at < text.len() => drop(text.remove(at)),
            _ => {}
        }
        match check(&text) {
            Verdict::Read => read += 1,
            Verdict::Refused => refused += 1,
            Verdict::NotJudged => {}
        }
    }
    assert!(read > cases / 5 && refused > cases / 10, "{read} were read, and {refused} refused");
}
