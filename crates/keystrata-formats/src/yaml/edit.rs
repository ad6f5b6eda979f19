//! Changes one path of a YAML document by splicing its text, so that all else stays as written.

use keystrata_core::{Case, Error, ErrorKind, KeyPath, Result, Value};

use super::outline::{Layout, YamlChild, YamlNode, roots};
use super::read::documents;
use super::write::{after_colon, block, entry, flow, in_place_of, literal};
use crate::patch::Patch;
use crate::profiles;
use crate::splice::{self, Collection, CollectionStyle, Dialect, Member};
use crate::support::{after_comments, known_document, nested, no_such_place};

/// Sets or removes one path. Of several documents, a value is set in the last that has it, and removed from each.
/// Documents for a profile are left alone.
pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    let trees = documents(original, &known_document())?;
    let applying = if trees.len() < 2 { vec![true] } else { profiles::applying(&trees, &known_document())? };
    let mut targets: Vec<(Value, YamlNode)> = trees
        .into_iter()
        .zip(roots(original)?)
        .zip(&applying)
        .filter(|(_, applies)| **applies)
        .map(|(target, _)| target)
        .collect();
    let depth_in = |tree: &Value| {
        (1..=path.segments().len()).take_while(|depth| tree.get_path(&path.prefix(*depth)).is_some()).count()
    };
    let chosen = targets.iter().enumerate().max_by_key(|(_, (tree, _))| depth_in(tree)).map(|(place, _)| place);
    let Some(chosen) = chosen else {
        let document = value.map(|value| block(&nested(path.segments(), value), 0) + "\n").unwrap_or_default();
        return Ok(Some(after_comments(
            original,
            &if applying.len() > 1 { format!("---\n{document}") } else { document },
        )));
    };
    let mut patch = Patch::new(original);
    for (place, (tree, root)) in targets.iter_mut().enumerate() {
        let own = if place == chosen { value } else { None };
        match own {
            Some(value) => tree.set_path(path, value.clone(), Case::Sensitive)?,
            // What is left of a lower map would show through a new one.
            None if value.is_some_and(|value| value.as_map().is_none()) => continue,
            None if tree.remove_path(path, Case::Sensitive)?.is_none() => continue,
            None => {}
        }
        YamlEditor { patch: &mut patch, wanted: tree, path, value: own }.change(root, None, 0)?;
    }
    Ok(Some(patch.apply()))
}

struct YamlEditor<'a, 'b> {
    patch: &'b mut Patch<'a>,
    /// This is the whole document as it should read afterwards.
    wanted: &'b Value,
    path: &'b KeyPath,
    value: Option<&'b Value>,
}

/// The entry that holds a value, and the layout of the collection that the entry is in.
#[derive(Clone, Copy)]
struct ParentEntry<'a> {
    child: &'a YamlChild,
    layout: &'a Layout,
}

impl YamlEditor<'_, '_> {
    fn column(&self, offset: usize) -> usize {
        offset - self.patch.line_start(offset)
    }

    /// Makes the change within `node`, which is at the first `depth` segments of the path.
    fn change(&mut self, node: &YamlNode, parent: Option<ParentEntry<'_>>, depth: usize) -> Result<()> {
        let Some(segment) = self.path.segments().nth(depth) else { return self.rewrite(node, parent, depth) };
        let is_removed = self.value.is_none() && depth + 1 == self.path.segments().len();
        let found = node.children.iter().position(|child| child.name == segment);
        // Part of a new key's value may be inherited through `<<`, which the key would hide.
        let whole = if is_removed { None } else { self.wanted.get_path(&self.path.prefix(depth + 1)) };
        match (found, &node.layout, whole) {
            (Some(place), ..) if !is_removed => {
                let child = &node.children[place];
                self.change(&child.node, Some(ParentEntry { child, layout: &node.layout }), depth + 1)
            }
            (None, ..) if is_removed => {
                let error = Error::new(
                    ErrorKind::Unsupported,
                    "the key comes from an alias or a merge key, and is not written here",
                );
                Err(error.at_key(self.path).with_remedy("set it to null, or remove it where its anchor is"))
            }
            (_, Layout::Inline, _) if self.patch.text[node.range.clone()].starts_with(['[', '{']) => splice::change(
                self.patch,
                &in_brackets(node, self.patch.text),
                &KeyPath::root().child(segment),
                whole,
                &FlowStyle,
            ),
            (Some(place), Layout::BlockMap | Layout::BlockList, _) if node.children.len() > 1 => {
                let child = &node.children[place];
                if !self.patch.starts_line(child.lead.start)
                    && let Some(next) = node.children.get(place + 1)
                    && self.patch.text[child.end()..next.lead.start].trim().is_empty()
                {
                    self.patch.replace(child.lead.start..next.lead.start, "");
                } else {
                    self.patch.remove(child.lead.start..child.end(), &["#"]);
                }
                Ok(())
            }
            (None, Layout::BlockMap | Layout::BlockList, Some(whole)) => {
                let indent = self.column(node.range.start);
                let new = if node.layout == Layout::BlockMap {
                    entry(segment, whole, indent)
                } else {
                    format!("- {}", block(whole, indent + 2))
                };
                self.patch.insert(self.after_last_line(node), format!("\n{:indent$}{new}", ""));
                Ok(())
            }
            _ => self.rewrite(node, parent, depth),
        }
    }

    /// Returns the offset at which the last line of `node` ends. The blank lines that end a `|+` scalar are part of it.
    fn after_last_line(&self, node: &YamlNode) -> usize {
        let end = self.patch.line_end(node.range.end);
        let last = std::iter::successors(Some(node), |node| Some(&node.children.last()?.node)).last();
        let header = last
            .filter(|last| last.layout == Layout::Lines)
            .map_or("", |last| &self.patch.text[node.range.start..last.range.start.max(node.range.start)]);
        let keeps = header
            .rfind(['|', '>'])
            .is_some_and(|at| header[at..].split_whitespace().next().is_some_and(|word| word.contains('+')));
        let blank = self.patch.text[end..].bytes().take_while(|byte| *byte == b'\n').count();
        if keeps { end + blank.saturating_sub(1) } else { end }
    }

    fn rewrite(&mut self, node: &YamlNode, parent: Option<ParentEntry<'_>>, depth: usize) -> Result<()> {
        let value = self.wanted.get_path(&self.path.prefix(depth)).ok_or_else(|| no_such_place(self.path))?;
        let text = self.patch.text;
        let is_scalar = value.children().next().is_none();
        if node.layout == Layout::Inline {
            self.patch.replace(node.range.clone(), in_place_of(&text[node.range.clone()], value));
            return Ok(());
        }
        let Some(ParentEntry { child, layout }) = parent else {
            self.patch.replace(node.range.clone(), block(value, self.column(node.range.start)));
            return Ok(());
        };
        let column = self.column(child.lead.start);
        let line_end = self.patch.line_end(child.after_lead);
        // Between the colon and the value there may be an anchor, and a comment.
        let own_line = match node.layout {
            Layout::Blank | Layout::Lines => &text[child.after_lead..line_end],
            _ => &text[child.after_lead..line_end.min(node.range.start.max(child.after_lead))],
        };
        let comment = own_line.find(" #").map_or("", |at| &own_line[own_line[..at].trim_end().len()..]);
        let anchor = own_line
            .split_whitespace()
            .next()
            .filter(|word| word.starts_with('&'))
            .map(|anchor| format!(" {anchor}"))
            .unwrap_or_default();
        let as_lines = match value.as_str() {
            Some(lines) if node.layout == Layout::Lines => literal(lines, column + 2),
            _ => None,
        };
        let new = match layout {
            Layout::Inline => {
                let colon = if text[..child.after_lead].ends_with(':') { "" } else { ":" };
                self.patch.insert(child.after_lead, format!("{colon} {}", flow(value)));
                return Ok(());
            }
            _ if as_lines.is_some() => as_lines.unwrap_or_default(),
            Layout::BlockList if !is_scalar && anchor.is_empty() && comment.is_empty() => {
                format!(" {}", block(value, column + 2))
            }
            _ => after_colon(value, column),
        };
        let (first, others) = new.split_at(new.find('\n').unwrap_or(new.len()));
        let end =
            if node.layout == Layout::Blank { line_end } else { child.end().max(child.after_lead + own_line.len()) };
        self.patch.replace(child.after_lead..end, format!("{anchor}{first}{comment}{others}"));
        Ok(())
    }
}

/// Describes one level of a collection in brackets, for the splicer.
fn in_brackets(node: &YamlNode, text: &str) -> splice::WrittenValue {
    let is_map = text[node.range.start..].starts_with('{');
    let member = |child: &YamlChild| Member {
        keys: if is_map { vec![child.name.clone()] } else { Vec::new() },
        written_key: child.lead.clone(),
        node: splice::WrittenValue { range: child.node.range.start.max(child.after_lead)..child.end(), inside: None },
        is_assignment: true,
    };
    let style = if is_map { CollectionStyle::Object } else { CollectionStyle::List };
    let members = node.children.iter().map(member).collect();
    splice::WrittenValue {
        range: node.range.clone(),
        inside: Some(Collection { style, range: node.range.start + 1..node.range.end - 1, members }),
    }
}

struct FlowStyle;

impl Dialect for FlowStyle {
    fn value(&self, value: &Value) -> Result<String> {
        Ok(flow(value))
    }

    fn member(&self, path: &[&str], value: &Value, _: &Collection, _: &str) -> Result<String> {
        let in_braces = flow(&nested(path.iter().copied(), value));
        Ok(in_braces[1..in_braces.len() - 1].to_owned())
    }
}
