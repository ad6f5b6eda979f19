//! The names of the fields that a key could mean, where serde does not list them.

use crate::Value;
use crate::merge::rules::Rules;
use crate::value::key_match::{Letters, words};
use crate::value::path::parts;

/// Word boundaries are guessed only in names up to this long.
const LONGEST_GUESS: usize = 28;

/// Each word more triples the ways to mix their cases.
const MOST_MIXED_WORDS: usize = 4;

/// How hard to look for the field that a key means.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Effort {
    /// Its words, in each of serde's styles.
    Styles,
    /// Also in mixed styles, and as if it had lost its word boundaries, as `maxidletime` has.
    Boundaries,
}

fn capitalized(word: &str) -> String {
    let mut letters = word.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

fn humped(words: &[&str], names: &mut Vec<String>) {
    let Some((first, rest)) = words.split_first() else { return };
    let rest: String = rest.iter().map(|word| capitalized(word)).collect();
    names.extend([format!("{first}{rest}"), capitalized(first) + &rest]);
}

fn styled(words: &[&str], names: &mut Vec<String>) {
    humped(words, names);
    for joined in ["_", "-", "", "."].map(|between| words.join(between)) {
        names.extend([joined.to_uppercase(), capitalized(&joined), joined]);
    }
}

/// `words` as a `rename` may have them: with acronyms, as in `baseURL` and `X-API-Key`, or behind a sign.
fn renamed(words: &[&str], names: &mut Vec<String>) {
    if words.is_empty() || words.len() > MOST_MIXED_WORDS {
        return;
    }
    for between in ["", "-", "_"] {
        let mut mixed = vec![String::new()];
        for (index, word) in words.iter().enumerate() {
            let forms = [(*word).to_owned(), capitalized(word), word.to_uppercase()];
            let between = if index == 0 { "" } else { between };
            mixed = mixed
                .iter()
                .flat_map(|start| forms.iter().map(move |form| format!("{start}{between}{form}")))
                .collect();
        }
        names.extend(mixed);
    }
    names.extend(["@", "$", "_"].map(|sign| format!("{sign}{}", words.join("_"))));
}

/// Calls `each` with `letters` cut into two, three or four words in every way.
fn with_boundaries<'a>(letters: &'a str, done: &[&'a str], each: &mut dyn FnMut(&[&str])) {
    for (word, rest) in (1..letters.len()).filter_map(|cut| letters.split_at_checked(cut)) {
        // No word starts in the middle of a number.
        if word.ends_with(|last: char| last.is_ascii_digit()) && rest.starts_with(|first: char| first.is_ascii_digit())
        {
            continue;
        }
        each(&[done, &[word, rest]].concat());
        // Words of one letter are rare, and allowing them everywhere would multiply the guesses.
        if word.len() > 1 && done.len() < 2 {
            with_boundaries(rest, &[done, &[word]].concat(), each);
        }
    }
}

/// The names of the fields that could claim `key`.
pub(super) fn candidates(key: &str, value: &Value, rules: &Rules, effort: Effort) -> Vec<String> {
    let first = parts(key, &rules.delimiter)[0];
    let mut names = vec![key.to_owned()];
    let lowered: Vec<String> = words(first).map(|(_, word)| word.to_lowercase()).collect();
    let lowered: Vec<&str> = lowered.iter().map(String::as_str).collect();
    let shortest = if value.is_unplaced() { 1 } else { lowered.len() };
    for start in (shortest..=lowered.len()).rev().map(|length| &lowered[..length]) {
        let declared = rules.field_names.spelling(&Letters::of(&start.concat()));
        names.extend(declared.into_iter().map(|position| rules.field_names.at(position).0.to_owned()));
        if effort == Effort::Boundaries {
            renamed(start, &mut names);
        }
        match (effort, start) {
            (Effort::Styles, _) => styled(start, &mut names),
            (Effort::Boundaries, [letters]) if letters.len() <= LONGEST_GUESS => {
                with_boundaries(letters, &[], &mut |words| {
                    humped(words, &mut names);
                    if words.len() == 2 {
                        renamed(words, &mut names);
                    }
                    if value.is_loose() {
                        names.extend(["_", "-"].map(|between| words.join(between)));
                    }
                })
            }
            (Effort::Boundaries, _) => {}
        }
    }
    if effort == Effort::Styles {
        names.extend(
            [key, first].into_iter().flat_map(|name| [name.to_owned(), name.to_lowercase(), name.to_uppercase()]),
        );
        // A variable for `labels_file` is filed within `labels`, if that is known as a map.
        let inner = value.as_map().into_iter().flat_map(|map| map.iter()).filter(|(_, inner)| inner.is_unplaced());
        for (name, _) in inner {
            let all: Vec<&str> = lowered.iter().copied().chain(words(name).map(|(_, word)| word)).collect();
            (lowered.len() + 1..=all.len()).for_each(|length| styled(&all[..length], &mut names));
        }
    }
    names
}
