//! Changes one path of a YAML document by splicing its text, so that all else stays as written.

use keystrata_core::{Case, Error, ErrorKind, KeyPath, Result, Value};

use super::outline::{Child, Layout, Node, roots};
use super::read::documents;
use super::write::{after_colon, block, entry, flow, in_place_of, literal};
use crate::patch::Patch;
use crate::profiles;
use crate::splice::{self, Dialect, Inside, Member, Shape};
use crate::support::{after_comments, known_document, nested, no_such_place};

/// Sets or removes one path. Of several documents, a value is set in the last that has it, and removed from each.
/// Documents for a profile are left alone.
pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    let trees = documents(original, &known_document())?;
    let applying = if trees.len() < 2 { vec![true] } else { profiles::applying(&trees, &known_document())? };
    let mut targets: Vec<(Value, Node)> = trees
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
        Editor { patch: &mut patch, wanted: tree, path, value: own }.change(root, None, 0)?;
    }
    Ok(Some(patch.apply()))
}

struct Editor<'a, 'b> {
    patch: &'b mut Patch<'a>,
    /// This is the whole document as it should read afterwards.
    wanted: &'b Value,
    path: &'b KeyPath,
    value: Option<&'b Value>,
}

/// The entry that holds a value, and the layout of the collection that the entry is in.
#[derive(Clone, Copy)]
struct Owner<'a> {
    child: &'a Child,
    layout: &'a Layout,
}

impl Editor<'_, '_> {
    fn column(&self, offset: usize) -> usize {
        offset - self.patch.line_start(offset)
    }

    /// Makes the change within `node`, which is at the first `depth` segments of the path.
    fn change(&mut self, node: &Node, owner: Option<Owner<'_>>, depth: usize) -> Result<()> {
        let Some(segment) = self.path.segments().nth(depth) else { return self.rewrite(node, owner, depth) };
        let is_removed = self.value.is_none() && depth + 1 == self.path.segments().len();
        let found = node.children.iter().position(|child| child.name == segment);
        // Part of a new key's value may be inherited through `<<`, which the key would hide.
        let whole = if is_removed { None } else { self.wanted.get_path(&self.path.prefix(depth + 1)) };
        match (found, &node.layout, whole) {
            (Some(place), ..) if !is_removed => {
                let child = &node.children[place];
                self.change(&child.node, Some(Owner { child, layout: &node.layout }), depth + 1)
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
                &Flow,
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
            _ => self.rewrite(node, owner, depth),
        }
    }

    /// Returns the offset at which the last line of `node` ends. The blank lines that end a `|+` scalar are part of it.
    fn after_last_line(&self, node: &Node) -> usize {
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

    fn rewrite(&mut self, node: &Node, owner: Option<Owner<'_>>, depth: usize) -> Result<()> {
        let value = self.wanted.get_path(&self.path.prefix(depth)).ok_or_else(|| no_such_place(self.path))?;
        let text = self.patch.text;
        let is_scalar = value.children().next().is_none();
        if node.layout == Layout::Inline {
            self.patch.replace(node.range.clone(), in_place_of(&text[node.range.clone()], value));
            return Ok(());
        }
        let Some(Owner { child, layout }) = owner else {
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
fn in_brackets(node: &Node, text: &str) -> splice::Node {
    let is_map = text[node.range.start..].starts_with('{');
    let member = |child: &Child| Member {
        keys: if is_map { vec![child.name.clone()] } else { Vec::new() },
        written_key: child.lead.clone(),
        node: splice::Node { range: child.node.range.start.max(child.after_lead)..child.end(), inside: None },
        is_assignment: true,
    };
    let shape = if is_map { Shape::Object } else { Shape::List };
    let members = node.children.iter().map(member).collect();
    splice::Node {
        range: node.range.clone(),
        inside: Some(Inside { shape, range: node.range.start + 1..node.range.end - 1, members }),
    }
}

struct Flow;

impl Dialect for Flow {
    fn value(&self, value: &Value) -> Result<String> {
        Ok(flow(value))
    }

    fn member(&self, path: &[&str], value: &Value, _: &Inside, _: &str) -> Result<String> {
        let in_braces = flow(&nested(path.iter().copied(), value));
        Ok(in_braces[1..in_braces.len() - 1].to_owned())
    }
}
