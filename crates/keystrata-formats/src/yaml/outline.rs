//! Where the values of a YAML document stand in its text.

use std::ops::Range;

use granit_parser::{Event, ScalarStyle, Span, StructureStyle};
use keystrata_core::{Limits, Result, Value};

use super::read::YamlEvents;
use super::scalar::plain;

pub(super) struct YamlNode {
    pub(super) range: Range<usize>,
    pub(super) layout: Layout,
    pub(super) children: Vec<YamlChild>,
}

#[derive(PartialEq)]
pub(super) enum Layout {
    /// The node is a scalar, an alias, or a collection in brackets.
    Inline,
    /// Nothing is written for the node, so its range does not cover its place.
    Blank,
    /// The node is a `|` or `>` scalar, and its range ends where its text does.
    Lines,
    BlockMap,
    BlockList,
}

pub(super) struct YamlChild {
    /// The name is the child's key, or its index as text.
    pub(super) name: String,
    /// This range covers the child's key, or its dash.
    pub(super) lead: Range<usize>,
    /// This offset follows the colon or the dash.
    pub(super) after_lead: usize,
    pub(super) node: YamlNode,
}

impl YamlChild {
    pub(super) fn end(&self) -> usize {
        self.node.range.end.max(self.after_lead)
    }
}

/// Returns the root of each document that is not empty.
pub(super) fn roots(text: &str) -> Result<Vec<YamlNode>> {
    let mut events = YamlEvents::new(text, &Limits::default());
    let mut roots = Vec::new();
    loop {
        match events.next()? {
            (Event::StreamEnd { .. }, _) => return Ok(roots),
            (event, span) if event.is_node() => {
                let root = node(text, &mut events, &event, span)?;
                let is_null = match event.scalar() {
                    Some((content, ScalarStyle::Plain { .. })) => plain(content) == Value::null(),
                    _ => false,
                };
                if !is_null {
                    roots.push(root);
                }
            }
            _ => {}
        }
    }
}

/// Finds the next dash that is not in a comment, a tag or an anchor.
fn dash_from(text: &str, mut at: usize) -> usize {
    loop {
        let rest = text.get(at..).unwrap_or_default().trim_start();
        at = text.len() - rest.len();
        if rest.is_empty()
            || rest.strip_prefix('-').is_some_and(|after| after.is_empty() || after.starts_with(char::is_whitespace))
        {
            return at;
        }
        at +=
            if rest.starts_with('#') { rest.find('\n') } else { rest.find(char::is_whitespace) }.unwrap_or(rest.len());
    }
}

fn node<'a>(text: &str, events: &mut YamlEvents<'a>, event: &Event<'a>, span: Span) -> Result<YamlNode> {
    let mut range = span.byte_range().unwrap_or_default();
    let is_map = matches!(event, Event::MappingStart { .. });
    let layout = match event {
        Event::MappingStart { style: StructureStyle::Block, .. } => Layout::BlockMap,
        Event::SequenceStart { style: StructureStyle::Block, .. } => Layout::BlockList,
        Event::MappingStart { .. } | Event::SequenceStart { .. } => Layout::Inline,
        _ => {
            let layout = match event.scalar() {
                Some((_, ScalarStyle::Literal { .. } | ScalarStyle::Folded { .. })) => Layout::Lines,
                Some((content, ScalarStyle::Plain { .. })) if content.is_empty() || range.is_empty() => Layout::Blank,
                _ => Layout::Inline,
            };
            range.end = match text.get(..range.end) {
                Some(before) if layout != Layout::Blank => before.trim_ascii_end().len(),
                _ => 0,
            };
            range.start = range.start.min(range.end);
            return Ok(YamlNode { range, layout, children: Vec::new() });
        }
    };
    let mut children: Vec<YamlChild> = Vec::new();
    loop {
        let (mut event, mut span) = events.next()?;
        let done = children.last().map_or(range.start, YamlChild::end);
        if !event.is_node() {
            let is_bracketed = layout == Layout::Inline && text[range.start..].starts_with(['[', '{']);
            if is_bracketed && let Some(close) = span.byte_range() {
                range.end = close.start + 1;
            } else {
                range = children.first().map_or(range.start, |first| first.lead.start)..done;
            }
            return Ok(YamlNode { range, layout, children });
        }
        let mut name = children.len().to_string();
        let start = span.byte_range().unwrap_or_default().start;
        let lead;
        let after_lead;
        if is_map {
            name = event.scalar().map(|(text, _)| text.to_owned()).unwrap_or_default();
            let key = node(text, events, &event, span)?.range;
            // An empty key has no place.
            let key = if key.is_empty() { start.max(done)..start.max(done) } else { key };
            (event, span) = events.next()?;
            let after_key = text.get(key.end..).unwrap_or_default().trim_start();
            after_lead = after_key.strip_prefix(':').map_or(key.end, |rest| text.len() - rest.len());
            lead = key;
        } else if layout == Layout::BlockList {
            // A list that is not indented under its key is said to start after its first dash.
            let line_start = text.get(..done).and_then(|before| before.rfind('\n')).map_or(0, |newline| newline + 1);
            let is_late = children.is_empty() && !text[done..].starts_with("- ") && !text[done..].starts_with("-\n");
            let dash = dash_from(text, if is_late { line_start } else { done });
            after_lead = (dash + 1).min(text.len());
            lead = dash..after_lead;
        } else {
            lead = start..start;
            after_lead = start;
        }
        children.push(YamlChild { name, lead, after_lead, node: node(text, events, &event, span)? });
    }
}
