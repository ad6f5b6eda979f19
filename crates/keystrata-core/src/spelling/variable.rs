//! Matches one variable's name, such as `POOL_MAX_SIZE`, to the keys that are known.

use super::compare::{Letters, equal_ignoring_case, parts, squash, strip_words};
use super::search::Syntax;
use crate::value::Data;
use crate::value::marks::Marks;
use crate::value::path::list_index;
use crate::{Error, ErrorKind, KeyPath, Map, Result, Value, View};

/// One way to match a variable's name: the known keys that it spells, and then whatever is left of it.
pub(crate) struct VariableMatch<'a> {
    pub(crate) path: Vec<&'a str>,
    /// The lengths at which the path ends in a key that is itself only some variable's name.
    pub(crate) guessed: Vec<usize>,
    /// Whether only letter case tells some key of the path from its neighbours.
    pub(crate) has_twins: bool,
    pub(crate) rest: &'a str,
    pub(crate) known: &'a Value,
}

/// Returns the match that accounts for most of `name`.
pub(crate) fn best_match<'a>(name: &'a str, roots: &'a [Value], syntax: Syntax<'_>) -> Result<VariableMatch<'a>> {
    let between = if name.contains("__") { "__" } else { "_" };
    let mut matches = Vec::new();
    for root in roots.iter().rev() {
        collect_matches(
            VariableMatch { path: Vec::new(), guessed: Vec::new(), has_twins: false, rest: name, known: root },
            between,
            syntax,
            &mut matches,
        );
    }
    let mut whole = matches.iter().filter(|matched| matched.rest.is_empty());
    if let Some(first) = whole.next()
        && let Some(second) = whole.find(|other| !is_same_key(first, other, syntax))
    {
        let show = |matched: &VariableMatch<'_>| matched.path.iter().copied().collect::<KeyPath>();
        return Err(Error::new(ErrorKind::Ambiguous, format!("matches both `{}` and `{}`", show(first), show(second)))
            .with_remedy("write `__` between levels, or bind the variable to one key"));
    }
    // Among equally long matches, one that knows the key's real spelling wins, and then one that knows its shape.
    let best = matches
        .into_iter()
        .min_by_key(|matched| (matched.rest.len(), matched.guessed.len(), !matched.known.is_container()));
    best.ok_or_else(|| Error::new(ErrorKind::Usage, "the name has no letters after its prefix"))
}

fn is_same_key(one: &VariableMatch<'_>, other: &VariableMatch<'_>, syntax: Syntax<'_>) -> bool {
    let ours = syntax.unfolded(one.path.iter().copied());
    let theirs = syntax.unfolded(other.path.iter().copied());
    let is_guess = !(one.guessed.is_empty() && other.guessed.is_empty());
    let is_alike = ours.len() == theirs.len()
        && ours.iter().zip(&theirs).all(|(ours, theirs)| equal_ignoring_case(&ours.text, &theirs.text));
    is_alike
        || (is_guess
            && ours.iter().flat_map(|key| squash(&key.text)).eq(theirs.iter().flat_map(|key| squash(&key.text))))
}

fn collect_matches<'a>(here: VariableMatch<'a>, between: &str, syntax: Syntax<'_>, found: &mut Vec<VariableMatch<'a>>) {
    let further = |key: &'a str, rest, known: &'a Value| {
        let has_twins = here.has_twins || here.known.as_map().is_some_and(|map| map.has_twins);
        let mut guessed = here.guessed.clone();
        if known.is_loose() {
            guessed.push(here.path.len() + 1);
        }
        VariableMatch { path: [&here.path[..], &[key]].concat(), guessed, has_twins, rest, known }
    };
    let next_word = |rest: &'a str| rest.split_once(between).unwrap_or((rest, ""));
    match here.known.view() {
        _ if here.rest.is_empty() => {}
        View::Map(map) => {
            let mut letters = Letters::default();
            let mut rest = here.rest;
            let mut levels = 0;
            while !rest.is_empty() {
                let (word, after) = next_word(rest);
                rest = after;
                levels += 1;
                letters.add(word);
                if squash(word).next().is_none() {
                    continue;
                }
                for position in map.with_letters(&letters) {
                    let (key, child) = map.at(position);
                    let fits = between == "_" || levels == 1 || parts(key, syntax.delimiter).len() == levels;
                    if fits && !is_outspelled(map, key, here.rest) {
                        collect_matches(further(key, rest, child), between, syntax, found);
                    }
                }
            }
        }
        View::List(items) => {
            let (word, rest) = next_word(here.rest);
            let Some(index) = list_index(word) else { return };
            // A new item is likely shaped like the first.
            let item = items.get(index).or(items.first());
            match item.filter(|item| item.is_container() || rest.is_empty()) {
                Some(item) => collect_matches(further(word, rest, item), between, syntax, found),
                None if item.is_none_or(Value::is_null) => found.push(further(word, rest, &NULL)),
                None => {}
            }
            return;
        }
        _ => return,
    }
    found.push(here);
}

static NULL: Value = Value { data: Data::Null, place: None, line: 0, marks: Marks::NONE };

/// Whether `name` spells a twin of `key` exactly. Of `http_proxy` and `HTTP_PROXY` in one map, that one wins.
fn is_outspelled(map: &Map, key: &str, name: &str) -> bool {
    map.has_twins && map.twins_of(key).map(|twin| map.at(twin).0).any(|twin| twin != key && name.starts_with(twin))
}

/// Returns what is left of a variable's name after the words that spell `path`, if it starts with them.
pub(crate) fn strip_path<'a>(name: &'a str, path: &KeyPath) -> Option<&'a str> {
    if !name.contains("__") {
        return path.segments().try_fold(name, strip_words);
    }
    path.segments().try_fold(name, |rest, key| {
        let (word, after) = rest.split_once("__").unwrap_or((rest, ""));
        if strip_words(word, key)?.is_empty() { Some(after) } else { None }
    })
}
