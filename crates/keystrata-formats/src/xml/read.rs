//! Builds a tree from the events of `quick-xml`.

use std::borrow::Cow;

use keystrata_core::format::ParseContext;
use keystrata_core::internal::text::{Legacy, decode_allowing};
use keystrata_core::{Map, Position, Result, Value};
use quick_xml::errors::{Error as XmlError, IllFormedError};
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use crate::support::{Budget, LineIndex, duplicate, push_repeated};

pub(crate) const LEGACY_CHARSETS: Legacy = Legacy::XmlDeclaration;

/// An element's text has this key when the element also has attributes or children.
pub(super) const TEXT_KEY: &str = "#text";

struct OpenElement {
    name: String,
    offset: usize,
    /// The attributes are keyed by their names, with prefixes.
    attributes: Map,
    is_nil: bool,
    children: Map,
    text: String,
    /// This part of `text` came from CDATA or a character reference, and is never trimmed.
    protected: Option<(usize, usize)>,
}

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode_allowing(bytes, LEGACY_CHARSETS)?;
    let lines = LineIndex::new(&text);
    let mut budget = Budget::new(context.limits());
    let mut reader = Reader::from_str(&text);
    reader.config_mut().expand_empty_elements = true;
    let mut open: Vec<OpenElement> = Vec::new();
    let mut root: Option<Value> = None;
    loop {
        let offset = reader.buffer_position() as usize;
        let event =
            reader.read_event().map_err(|error| lines.error(reader.error_position() as usize, describe(&error)))?;
        match (event, open.last_mut()) {
            (Event::Start(_), None) if root.is_some() => {
                return Err(lines.error(offset, "a second root element starts here"));
            }
            (Event::Start(start), _) => {
                // An element that holds only text is a value, not a level.
                budget.limits.check_depth(open.len())?;
                open.push(OpenElement::open(&start, offset, &lines, &mut budget)?);
            }
            (Event::End(_), _) => {
                let Some(element) = open.pop() else { continue };
                let name = element.name.clone();
                let value = element.close(&lines)?;
                match open.last_mut() {
                    Some(parent) => push_repeated(&mut parent.children, &name, value),
                    None => root = Some(value),
                }
            }
            (Event::Text(content), Some(element)) => element.text += &content.xml10_content(),
            (Event::CData(content), Some(element)) => element.push_protected(&content.xml10_content()),
            (Event::GeneralRef(entity), Some(element)) => {
                match (entity.resolve_char_ref(), resolve_xml_entity(&entity)) {
                    (Ok(Some(letter)), _) => element.push_protected(&letter.to_string()),
                    (_, Some(replacement)) => element.text += replacement,
                    _ => {
                        return Err(lines
                            .error(offset, "entities other than XML's own five are not resolved")
                            .with_remedy("write the text itself"));
                    }
                }
            }
            (Event::Text(content), None) if content.trim().is_empty() => {}
            (Event::Text(_) | Event::CData(_) | Event::GeneralRef(_), None) => {
                return Err(lines.error(offset, "there is text outside the root element"));
            }
            (Event::Eof, Some(element)) => {
                return Err(lines.error(element.offset, "this element is not closed"));
            }
            (Event::Eof, None) => {
                return Ok(root.filter(|root| root.as_str() != Some("")).unwrap_or_else(|| Map::new().into()));
            }
            _ => {}
        }
    }
}

/// Words an error of `quick-xml`. Its own words quote names, and a `<` or `&` makes a name of the rest of a password.
fn describe(error: &XmlError) -> Cow<'static, str> {
    match error {
        XmlError::Escape(_) => "an entity is not one of XML's own; write `&` as `&amp;`".into(),
        XmlError::IllFormed(IllFormedError::MismatchedEndTag { .. } | IllFormedError::UnmatchedEndTag(_)) => {
            "this end tag does not close the open element; write `<` in a value as `&lt;`".into()
        }
        other => other.to_string().into(),
    }
}

pub(super) fn without_prefix(name: &str) -> &str {
    name.split_once(':').map_or(name, |(_, local)| local)
}

/// Tells whether an attribute is there for XML's own tools, and says nothing of the configuration.
pub(super) fn is_xml_metadata(name: &str, value: &str) -> bool {
    match name {
        "xsi:type" => value.starts_with("xs:") || value.starts_with("xsd:"),
        _ => name == "xmlns" || name.starts_with("xmlns:") || name.starts_with("xsi:"),
    }
}

impl OpenElement {
    fn open(start: &BytesStart<'_>, offset: usize, lines: &LineIndex<'_>, budget: &mut Budget) -> Result<Self> {
        budget.spend(1)?;
        let mut attributes = Map::new();
        let mut is_nil = false;
        // The reader's own check for repeats is quadratic.
        for attribute in start.attributes().with_checks(false) {
            budget.spend(1)?;
            let attribute = attribute.map_err(|error| lines.error(offset, error.to_string()))?;
            let text = attribute
                .normalized_value(XmlVersion::Implicit1_0)
                .map_err(|error| lines.error(offset, describe(&error)))?;
            let name = attribute.key.as_ref();
            is_nil |= name == "xsi:nil" && matches!(text.trim(), "true" | "1");
            if !is_xml_metadata(name, &text)
                && attributes.insert(name, Value::text(&text).at_line(lines.line(offset))).is_some()
            {
                return Err(duplicate(name).at_position(Position::of_offset(lines.text, offset)));
            }
        }
        Ok(Self {
            name: start.local_name().as_ref().to_owned(),
            offset,
            attributes,
            is_nil,
            children: Map::new(),
            text: String::new(),
            protected: None,
        })
    }

    fn push_protected(&mut self, text: &str) {
        let start = self.protected.map_or(self.text.len(), |(start, _)| start);
        self.text += text;
        self.protected = Some((start, self.text.len()));
    }

    fn close(self, lines: &LineIndex<'_>) -> Result<Value> {
        let line = lines.line(self.offset);
        let is_space = |letter: char| letter.is_ascii_whitespace();
        let text = match self.protected {
            Some((start, end)) => [
                self.text[..start].trim_start_matches(is_space),
                &self.text[start..end],
                self.text[end..].trim_end_matches(is_space),
            ]
            .concat(),
            None => self.text.trim_matches(is_space).to_owned(),
        };
        let mut map = Map::new();
        for (name, value) in self.attributes.iter() {
            let local = without_prefix(name);
            let is_taken = [&map, &self.attributes, &self.children].iter().any(|others| others.get(local).is_some());
            if self.children.get(name).is_some() {
                map.insert(&format!("@{name}"), value.clone());
            } else {
                map.insert(if is_taken { name } else { local }, value.clone());
            }
        }
        for (key, child) in self.children.iter() {
            map.insert(key, child.clone());
        }
        if map.is_empty() {
            return Ok(if self.is_nil && text.is_empty() { Value::null() } else { Value::text(&text) }.at_line(line));
        }
        if !text.is_empty() {
            map.insert(TEXT_KEY, Value::text(&text).at_line(line));
        }
        Ok(Value::from(map).at_line(line))
    }
}
