//! Changes one path of an INI document.

use keystrata_core::{KeyPath, Limits, Result, Value, View};

use super::dialect::IniDialect;
use super::groups::{NewGroup, check_fits_in_group, emptied_without, new_group};
use super::read::{IniDocument, IniEntry, read};
use super::write::{assignment, spell, split};
use crate::flat::{dotted, is_beneath};
use crate::members::edit_each_key;
use crate::patch::Patch;
use crate::support::{no_such_place, unwritable};

pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    if let Some(map) = value
        && map.as_map().is_some()
    {
        return edit_each_key(original, path, map, super::parse, edit);
    }
    let document = read(original, &Limits::default())?;
    let mut editor =
        IniEditor { patch: Patch::new(original), document: &document, dialect: IniDialect::of(&document), path };
    match value {
        Some(value) => editor.set(value).map_err(|error| error.at_key(path))?,
        None => {
            editor.remove();
            if let Some(group) = emptied_without(&document, &dotted(path)) {
                editor.remove_lines(group.line.start, group.line.end());
            }
        }
    }
    Ok(Some(editor.patch.apply()))
}

struct IniEditor<'a> {
    patch: Patch<'a>,
    document: &'a IniDocument<'a>,
    dialect: IniDialect,
    path: &'a KeyPath,
}

impl<'a> IniEditor<'a> {
    /// Returns the entries that give `name` its value.
    fn in_force(&self, name: &str) -> Vec<&'a IniEntry<'a>> {
        let mut entries: Vec<&IniEntry<'_>> = Vec::new();
        for entry in self.document.entries.iter().filter(|entry| entry.name == name) {
            if entries.last().is_some_and(|earlier| entry.replaces(earlier)) {
                entries.clear();
            }
            entries.push(entry);
        }
        entries
    }

    /// Returns the entries of a list and an index, if the path names an item of a list.
    fn item(&self) -> Option<(Vec<&'a IniEntry<'a>>, usize)> {
        let index = self.path.segments().next_back()?.parse().ok()?;
        let entries = self.in_force(&dotted(&self.path.prefix(self.path.segments().len() - 1)));
        let is_list = entries.len() > 1 || entries.first()?.has_brackets();
        if is_list { Some((entries, index)) } else { None }
    }

    fn remove_lines(&mut self, start: usize, end: usize) {
        self.patch.replace(start..(end + 1).min(self.patch.text.len()), "");
    }

    fn remove(&mut self) {
        if let Some((entries, index)) = self.item() {
            if let Some(entry) = entries.get(index) {
                self.remove_lines(entry.first.start, entry.end);
            }
            return;
        }
        let name = dotted(self.path);
        // Beside a value for `a`, `a.b` is a key of its own.
        let is_section = self.in_force(&name).is_empty();
        let is_removed = |other: &str| other == name || (is_section && is_beneath(other, &name));
        for entry in self.document.entries.iter().filter(|entry| is_removed(&entry.name)) {
            self.remove_lines(entry.first.start, entry.end);
        }
        for header in self.document.headers.iter().filter(|header| is_section && is_removed(&header.name)) {
            self.remove_lines(header.line.start, header.line.end());
        }
    }

    fn set(&mut self, value: &Value) -> Result<()> {
        let as_text =
            |value: &Value| value.to_text().ok_or_else(|| unwritable("INI", "null, or a list of lists or maps"));
        if let Some((entries, index)) = self.item() {
            return match (entries.get(index), entries.last()) {
                (Some(entry), _) => self.replace(entry, &as_text(value)?),
                (None, Some(last)) if index == entries.len() => self.add_after(last, last.key, &[as_text(value)?]),
                _ => Err(no_such_place(self.path)),
            };
        }
        let texts = match value.view() {
            View::List([]) => vec![String::new()],
            View::List(items) => items.iter().map(as_text).collect::<Result<_>>()?,
            _ => vec![as_text(value)?],
        };
        let entries = self.in_force(&dotted(self.path));
        // Python refuses a key that is repeated.
        let texts =
            if self.dialect == IniDialect::Python && entries.len() < 2 { vec![texts.join("\n")] } else { texts };
        let Some(last) = entries.last() else {
            self.remove();
            return self.add(&texts);
        };
        for (index, entry) in entries.iter().enumerate() {
            match texts.get(index) {
                Some(text) if entry.value.as_str() == Some(text) => {}
                Some(text) => self.replace(entry, text)?,
                None => self.remove_lines(entry.first.start, entry.end),
            }
        }
        if last.has_brackets() && value.children().next().is_none() {
            let end = entries[0].first.start + entries[0].first.indent().len() + entries[0].key.len();
            self.patch.replace(end - "[]".len()..end, "");
        }
        self.add_after(last, last.key, texts.get(entries.len()..).unwrap_or_default())
    }

    /// Spells `text` for the path's section, with any further lines beneath `indent`.
    fn spelled(&self, text: &str, indent: &str, quote: Option<char>) -> Result<String> {
        if self.dialect.misreads(text) {
            tracing::warn!(
                "`{}`: git and PHP read a line break, and git a backslash, otherwise than Keystrata does, and may refuse the file",
                self.path
            );
        }
        let quote = if self.dialect.needs_quotes(text) { Some('"') } else { quote };
        let segments = Vec::from_iter(self.path.segments());
        let section = if let [section, _] = segments[..] { section } else { "" };
        let spelled = spell(text, section, quote)?;
        if self.dialect.keeps_quotes() && quote.is_none() && spelled != text && !text.contains('\n') {
            tracing::warn!(
                "`{}`: this value needs quotes, which AWS's and Python's tools take for a part of it",
                self.path
            );
        }
        Ok(spelled.replace("\n ", &format!("\n{indent} ")))
    }

    fn replace(&mut self, entry: &IniEntry<'_>, text: &str) -> Result<()> {
        if entry.is_grouped {
            check_fits_in_group(text)?;
        }
        let key_end = entry.first.start + entry.first.indent().len() + entry.key.len();
        let indent = entry.first.indent();
        let Some(written) = entry.written.clone() else {
            self.patch.insert(key_end, assignment(" = ", &self.spelled(text, indent, None)?));
            return Ok(());
        };
        let sign = &self.patch.text[key_end..written.start];
        let old = &self.patch.text[written.clone()];
        let quote = old.chars().next().filter(|quote| matches!(quote, '"' | '\'') && entry.value.as_str() != Some(old));
        let spelled = self.spelled(text, indent, quote)?;
        let gap = if sign.starts_with(' ') && !sign.ends_with([' ', '\t']) && !spelled.is_empty() { " " } else { "" };
        // After the last of several lines, a comment would be part of the value.
        let above = old.split_once('\n').map(|(first, _)| first).filter(|first| first.starts_with([' ', '\t']));
        let comment = above.unwrap_or(&self.patch.text[written.end..entry.end]);
        let new = if spelled.starts_with('\n') {
            format!("{}{comment}{spelled}", sign.trim_end())
        } else {
            format!("{sign}{gap}{spelled}{comment}")
        };
        self.patch.replace(key_end..entry.end, new);
        Ok(())
    }

    /// Adds a line for each of `texts` after `last`, with the same indentation and sign.
    fn add_after(&mut self, last: &IniEntry<'_>, key: &str, texts: &[String]) -> Result<()> {
        let indent = last.first.indent();
        let after_key = &last.first.text[indent.len() + last.key.len()..];
        let sign = ["=", ": ", " : "]
            .into_iter()
            .find(|sign| after_key.starts_with(sign) && !key.contains(' '))
            .unwrap_or(" = ");
        for text in texts {
            if last.is_grouped {
                check_fits_in_group(text)?;
            }
            let line = assignment(&format!("\n{indent}{key}{sign}"), &self.spelled(text, indent, None)?);
            self.patch.insert(last.end, line);
        }
        Ok(())
    }

    fn add_group(&mut self, NewGroup { at, opening, indent }: NewGroup<'_>, key: &str, texts: &[String]) -> Result<()> {
        let line = |text: &String| {
            check_fits_in_group(text)?;
            Ok(assignment(&format!("\n{indent}  {key} = "), &self.spelled(text, "", None)?))
        };
        let lines: String = texts.iter().map(line).collect::<Result<_>>()?;
        self.patch.insert(at, opening + &lines);
        Ok(())
    }

    fn add(&mut self, texts: &[String]) -> Result<()> {
        let IniDocument { entries, headers, .. } = self.document;
        let name = dotted(self.path);
        let (section, key) = split(self.path).or_else(|error| {
            // A section that is there already may have any name.
            let last = self.path.segments().next_back().unwrap_or_default();
            let section = dotted(&self.path.prefix(self.path.segments().len().saturating_sub(1)));
            let is_known =
                headers.iter().any(|header| header.name == section) && split(&KeyPath::root().child(last)).is_ok();
            if is_known { Ok((section, last)) } else { Err(error) }
        })?;
        if self.dialect.refuses_key(key) {
            tracing::warn!("`{}`: git refuses a file whose keys have anything but letters, digits and `-`", self.path);
        }
        // PHP has `session.name` as one key, so a new `session.path` goes beside it.
        let has_header = headers.iter().any(|header| header.name == section);
        let is_sibling = |entry: &&'a IniEntry<'a>| {
            entry.section() == section
                || (!has_header && is_beneath(&entry.name, &section) && entry.section().len() < section.len())
        };
        if let Some(last) = entries.iter().filter(|entry| !is_beneath(&entry.name, &name)).rfind(is_sibling) {
            return self.add_after(last, name[last.section().len()..].trim_start_matches('.'), texts);
        }
        let top = self.path.segments().next().unwrap_or_default();
        match self.dialect {
            IniDialect::Php if !has_header && is_beneath(&section, top) => {
                if let Some(last) = entries.iter().rfind(|entry| entry.section() == top) {
                    return self.add_after(last, &name[top.len() + 1..], texts);
                }
                return self.add_first(top, &name[top.len() + 1..], texts);
            }
            IniDialect::Aws if !has_header => {
                if let Some(group) = new_group(self.patch.text, self.document, &section) {
                    return self.add_group(group, key, texts);
                }
            }
            _ => {}
        }
        self.add_first(&section, key, texts)
    }

    /// Adds `key` to a section that has no key yet, or that is not there.
    fn add_first(&mut self, section: &str, key: &str, texts: &[String]) -> Result<()> {
        let headers = &self.document.headers;
        let header = headers.iter().rfind(|header| header.name == section);
        let indent = match header {
            _ if self.dialect == IniDialect::Git && !section.is_empty() => "\t",
            Some(header) => self.document.indent_after(header),
            None => "",
        };
        let line = |text: &String| Ok(assignment(&format!("{indent}{key} = "), &self.spelled(text, indent, None)?));
        let lines = texts.iter().map(line).collect::<Result<Vec<_>>>()?.join("\n");
        let text = self.patch.text;
        match header {
            Some(header) => self.patch.insert(header.line.end(), format!("\n{lines}")),
            None if section.is_empty() && !headers.is_empty() => self.patch.insert(0, lines + "\n"),
            None => {
                let gap = if text.is_empty() || text.ends_with('\n') { "" } else { "\n" };
                let header = match section.split_once('.') {
                    Some((kind, own)) if self.dialect == IniDialect::Git => format!("\n[{kind} \"{own}\"]\n"),
                    _ if section.is_empty() => String::new(),
                    _ => format!("\n[{section}]\n"),
                };
                self.patch.insert(text.len(), format!("{gap}{header}{lines}\n"));
            }
        }
        Ok(())
    }
}
