//! Guesses the names of the fields that a key could mean, where serde does not list them.

use super::compare::{parts, words};
use crate::{Map, Value};

/// The length of the longest name in which word boundaries are guessed.
const LONGEST_GUESS: usize = 28;

/// The most words whose cases are mixed. Each further word triples the guesses.
const MOST_MIXED_WORDS: usize = 4;

/// How hard to look for the field that a key means.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum GuessDepth {
    /// The key's words are tried in each of serde's styles.
    Styles,
    /// The words are tried in mixed styles, and as if the key had lost its word boundaries, as `maxidletime` has.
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

/// Adds `words` as a `rename` may have them: with acronyms, as in `baseURL` and `X-API-Key`, or behind a sign.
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
pub(crate) fn candidates(key: &str, value: &Value, declared: &Map, delimiter: &str, depth: GuessDepth) -> Vec<String> {
    let first = parts(key, delimiter)[0];
    let mut names = vec![key.to_owned()];
    let lowered: Vec<String> = words(first).map(|(_, word)| word.to_lowercase()).collect();
    let lowered: Vec<&str> = lowered.iter().map(String::as_str).collect();
    let shortest = if value.is_unplaced() { 1 } else { lowered.len() };
    for start in (shortest..=lowered.len()).rev().map(|length| &lowered[..length]) {
        let known = declared.with_letters_of(&start.concat());
        names.extend(known.into_iter().map(|position| declared.at(position).0.to_owned()));
        if depth == GuessDepth::Boundaries {
            renamed(start, &mut names);
        }
        match (depth, start) {
            (GuessDepth::Styles, _) => styled(start, &mut names),
            (GuessDepth::Boundaries, [letters]) if letters.len() <= LONGEST_GUESS => {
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
            (GuessDepth::Boundaries, _) => {}
        }
    }
    if depth == GuessDepth::Styles {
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

/// Whether `key` may be the name of a field in another letter case. `declared` has the names of the declared fields.
pub(crate) fn may_be_respelled(key: &str, declared: &Map) -> bool {
    if !declared.is_empty() && declared.twins_of(key).next().is_some() {
        return declared.get(key).is_none() || declared.twins_of(key).count() > 1;
    }
    if !key.bytes().all(|byte| byte.is_ascii_lowercase()) {
        return key.chars().any(char::is_uppercase);
    }
    // `maxsize` may be `maxSize` in lower case.
    let is_joined = |length| is_common_word(&key[..length]) || is_common_word(&key[key.len() - length..]);
    key.len() > 4 && !is_common_word(key) && (2..=key.len() - 3).any(is_joined)
}

/// Whether the names of settings often start or end with `word`.
#[rustfmt::skip]
fn is_common_word(word: &str) -> bool {
    matches!(
        word,
        "access" | "addr" | "address" | "after" | "alive" | "allow" | "api" | "auth" | "backoff" | "base" | "batch"
        | "body" | "buffer" | "bytes" | "cache" | "cert" | "check" | "client" | "connect" | "conns" | "count"
        | "data" | "database" | "default" | "delay" | "dir" | "disable" | "enable" | "enabled" | "file" | "format"
        | "header" | "host" | "http" | "id" | "idle" | "interval" | "key" | "level" | "limit" | "listen" | "log"
        | "max" | "min" | "mode" | "ms" | "name" | "num" | "path" | "period" | "policy" | "pool" | "port" | "prefix"
        | "proxy" | "queue" | "rate" | "read" | "request" | "retries" | "retry" | "run" | "seconds" | "secret"
        | "secs" | "server" | "size" | "skip" | "ssl" | "threads" | "time" | "timeout" | "tls" | "token" | "ttl"
        | "type" | "uri" | "url" | "use" | "verify" | "version" | "workers" | "write"
    )
}

#[cfg(test)]
mod tests {
    use super::may_be_respelled;
    use crate::Map;

    #[test]
    fn a_lower_case_key_may_be_respelled_only_if_it_joins_a_common_word_to_another() {
        for (key, wanted) in [("maxsize", true), ("accesslist", true), ("fastwrite", true), ("timeout", false)] {
            assert_eq!(may_be_respelled(key, &Map::new()), wanted, "{key}");
        }
    }
}
