//! Spring's way of keeping several documents in one file, some of them for a profile.

use keystrata_core::format::ParseContext;
use keystrata_core::internal::Rules;
use keystrata_core::{Error, ErrorKind, KeyPath, Result, Value};

use crate::support::{syntax, warn_of_lines};

const SELECTORS: [&str; 4] = [
    "spring.config.activate.on-profile",
    "spring.config.activate.onProfile",
    "spring.config.activate.on_profile",
    "spring.profiles",
];
const OTHER_SELECTOR: &str = "spring.config.activate.on-cloud-platform";
const CHOICE: &str = "spring.profiles.active";
const MAX_BRACKETS: usize = 32;
/// The documents of one file are limited, since merging visits each of them for each key.
const MAX_DOCUMENTS: usize = 100;

/// Tells whether a key of this name, or an item of it, says when its document applies.
pub(crate) fn is_selector(name: &str) -> bool {
    SELECTORS.contains(&name.split_once('[').map_or(name, |(list, _)| list))
}

fn texts_at(document: &Value, path: &str) -> Result<Vec<String>> {
    let Some(found) = Rules::default().find(document, path)? else { return Ok(Vec::new()) };
    Ok(match found.as_map().map(|map| map.as_indexed().unwrap_or_default()) {
        Some(items) => items.iter().filter_map(Value::to_text).collect(),
        None => found.to_text().into_iter().chain(found.children().filter_map(Value::to_text)).collect(),
    })
}

fn is_wanted(document: &Value, profiles: &[&str]) -> Result<bool> {
    let mut is_named = false;
    let mut is_on = false;
    for selector in SELECTORS {
        for text in texts_at(document, selector)?.iter().filter(|text| !text.trim().is_empty()) {
            let mut expression = ProfileExpression { rest: text, profiles };
            let invalid =
                || syntax("a profile is a name, or names joined by `,`, `|`, `&`, `!` and brackets").at_key(selector);
            is_on |= expression.any(0).ok_or_else(invalid)?;
            if !expression.rest.trim().is_empty() {
                return Err(invalid());
            }
            is_named = true;
        }
    }
    Ok(is_on || !is_named)
}

/// Tells, for each of the documents of one file, whether it applies.
pub(crate) fn applying(documents: &[Value], context: &ParseContext<'_>) -> Result<Vec<bool>> {
    let given: Vec<&str> = context.purpose().profiles.iter().map(String::as_str).collect();
    let profiles = if given.is_empty() { &["default"][..] } else { &given };
    let chosen = documents.first().map(|first| texts_at(first, CHOICE)).transpose()?.unwrap_or_default();
    let chosen: Vec<&str> = chosen.iter().flat_map(|names| names.split(',')).map(str::trim).collect();
    let mut applying = Vec::new();
    let mut for_platform = Vec::new();
    let mut not_chosen = Vec::new();
    for document in documents {
        let is_on = is_wanted(document, profiles)?;
        let has_platform = !texts_at(document, OTHER_SELECTOR)?.is_empty();
        if is_on && has_platform {
            for_platform.push(document.line());
        }
        if !is_on && given.is_empty() && !chosen.is_empty() && is_wanted(document, &chosen)? {
            not_chosen.push(document.line());
        }
        applying.push(is_on && !has_platform);
    }
    warn_of_lines(context, &for_platform, "a document for a cloud platform is left out; give it a profile instead");
    warn_of_lines(
        context,
        &not_chosen,
        "a document is left out, since `spring.profiles.active` chooses nothing here; give the source that profile",
    );
    Ok(applying)
}

/// Merges the documents that apply into one tree, without the keys that say when they do.
pub(crate) fn layered(documents: Vec<Value>, context: &ParseContext<'_>) -> Result<Value> {
    let applying = applying(&documents, context)?;
    let mut layers = Vec::new();
    for (mut document, applies) in documents.into_iter().zip(applying) {
        if !applies {
            continue;
        }
        for selector in SELECTORS {
            if !texts_at(&document, selector)?.is_empty() {
                remove_with_empty_parents(&mut document, selector)?;
            }
        }
        layers.push(document);
    }
    if layers.len() > MAX_DOCUMENTS {
        let error = Error::new(ErrorKind::Limit, format!("more than {MAX_DOCUMENTS} documents of one file apply"));
        return Err(error.with_remedy("join some of them"));
    }
    let purpose = context.purpose();
    let rules = Rules { case: purpose.case, delimiter: purpose.delimiter.unwrap_or(".").into(), ..Rules::default() };
    rules.layered(&layers)
}

fn remove_with_empty_parents(document: &mut Value, selector: &str) -> Result<()> {
    let rules = Rules::default();
    let path: KeyPath = rules.spell(document, selector)?;
    rules.remove(document, &path)?;
    for parent in (1..path.segments().len()).rev().map(|length| path.prefix(length)) {
        if document.get_path(&parent).and_then(Value::as_map).is_some_and(|map| map.is_empty()) {
            document.remove_path(&parent, rules.case)?;
        }
    }
    Ok(())
}

/// Evaluates an expression such as `prod & (eu | us)`. Its methods give `None` for text that is not one.
struct ProfileExpression<'a> {
    rest: &'a str,
    profiles: &'a [&'a str],
}

impl ProfileExpression<'_> {
    fn eat(&mut self, signs: &[char]) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(signs) else { return false };
        self.rest = rest;
        true
    }

    fn any(&mut self, depth: usize) -> Option<bool> {
        let mut holds = self.all(depth)?;
        while self.eat(&['|', ',']) {
            holds |= self.all(depth)?;
        }
        Some(holds)
    }

    fn all(&mut self, depth: usize) -> Option<bool> {
        let mut holds = self.one(depth)?;
        while self.eat(&['&']) {
            holds &= self.one(depth)?;
        }
        Some(holds)
    }

    fn one(&mut self, depth: usize) -> Option<bool> {
        if depth > MAX_BRACKETS {
            return None;
        } else if self.eat(&['!']) {
            return self.one(depth + 1).map(|holds| !holds);
        } else if self.eat(&['(']) {
            let holds = self.any(depth + 1)?;
            return if self.eat(&[')']) { Some(holds) } else { None };
        }
        let (name, rest) =
            self.rest.split_at(self.rest.find(['|', ',', '&', '(', ')', '!']).unwrap_or(self.rest.len()));
        self.rest = rest;
        let name = name.trim();
        if name.is_empty() { None } else { Some(self.profiles.contains(&name)) }
    }
}
