//! Where an edit puts one of AWS's groups of settings, and what it can hold.

use keystrata_core::Result;

use super::read::{IniDocument, IniEntry, IniHeader, is_aws};
use crate::support::unwritable;

/// Refuses a value of several lines. Each deeper line of a group is a member of it, so none can continue a value.
pub(super) fn check_fits_in_group(text: &str) -> Result<()> {
    if text.contains('\n') {
        return Err(unwritable("INI", "a line break within one of AWS's groups")
            .with_remedy("put the value on one line, or directly in its section"));
    }
    Ok(())
}

/// How a group that has no members yet is begun.
pub(super) struct NewGroup<'a> {
    pub(super) at: usize,
    /// This text goes before the group's first member.
    pub(super) opening: String,
    /// This is the indentation of the line that names the group.
    pub(super) indent: &'a str,
}

/// Finds the place for the group with the dotted `name`, unless that is better taken for a section.
pub(super) fn new_group<'a>(text: &str, document: &IniDocument<'a>, name: &str) -> Option<NewGroup<'a>> {
    let (section, own) = name.rsplit_once('.').filter(|(section, _)| is_aws(section))?;
    let is_in_section = |entry: &&IniEntry<'_>| !entry.is_grouped && entry.section() == section;
    let mut keys = document.entries.iter().filter(is_in_section);
    if let Some(empty) = keys.clone().rfind(|entry| entry.name == name && entry.value.as_str() == Some("")) {
        return Some(NewGroup { at: empty.end, opening: String::new(), indent: empty.first.indent() });
    }
    let after = |at, indent| NewGroup { at, opening: format!("\n{indent}{own} ="), indent };
    if let Some(last) = keys.next_back() {
        return Some(after(last.end, last.first.indent()));
    }
    if let Some(header) = document.headers.iter().rfind(|header| header.name == section && !header.is_group()) {
        return Some(after(header.line.end(), document.indent_after(header)));
    }
    // `profile john.doe` is likelier to be a profile's name than `doe` a group of `john`'s.
    let is_group = !section.contains('.') && (own == "s3" || !section.starts_with("profile "));
    if !is_group {
        return None;
    }
    let at = text.strip_suffix('\n').unwrap_or(text).len();
    Some(NewGroup { at, opening: format!("\n\n[{section}]\n{own} ="), indent: "" })
}

/// Finds the group of which `name` is the only member. Left by itself, the group's line would read as empty text.
pub(super) fn emptied_without<'d, 'a>(document: &'d IniDocument<'a>, name: &str) -> Option<&'d IniHeader<'a>> {
    let group = document.entries.iter().find(|entry| entry.is_grouped && entry.name == name)?.section();
    let mut members = document.entries.iter().filter(|entry| entry.is_grouped && entry.section() == group);
    if members.any(|member| member.name != name) {
        return None;
    }
    document.headers.iter().find(|header| header.is_group() && header.name == group)
}
