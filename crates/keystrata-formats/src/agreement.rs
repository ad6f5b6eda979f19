//! Holds a quick reader to the full one, on documents made of pieces at random.

use fastrand::Rng;
use keystrata_core::{Result, Value};

/// Every value with its line, its type and its spelling, in order.
fn outline(value: &Value) -> String {
    let keys: Vec<&str> = value.as_map().into_iter().flat_map(|map| map.iter().map(|(key, _)| key)).collect();
    let children: Vec<String> = value.children().map(outline).collect();
    format!("({} {:?} {:?} {keys:?} {})", value.line(), value.view(), value.to_text(), children.join(" "))
}

/// One of `usual`, and now and then one of `odd`.
pub(crate) fn pick<'a>(rng: &mut Rng, usual: &[&'a str], odd: &[&'a str]) -> &'a str {
    let among = if rng.u8(..12) == 0 { odd } else { usual };
    among[rng.usize(..among.len())]
}

/// Fails if `quick` gives other than `full` does, or takes or declines too few documents to tell.
pub(crate) fn check(
    document: impl Fn(&mut Rng) -> String,
    quick: impl Fn(&str) -> Option<Value>,
    full: impl Fn(&str) -> Result<Value>,
) {
    const SLIPS: &[char] =
        &[' ', '\n', '\t', ':', '-', '#', '"', '\'', '[', ']', '{', '}', ',', '.', '=', '\\', '?', 'é'];
    let scale: u64 = std::env::var("LAWS_SCALE").map_or(1, |scale| scale.parse().expect("a number"));
    let cases = 20_000 * scale;
    let mut taken = 0;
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
        let expected = full(&text).map(|value| outline(&value));
        refused += u64::from(expected.is_err());
        if let Some(value) = quick(&text) {
            assert_eq!(Ok(outline(&value)), expected, "seed {seed}:\n{text}");
            taken += 1;
        }
    }
    assert!(taken > cases / 5 && refused > cases / 10, "{taken} were taken, and {refused} refused");
}
