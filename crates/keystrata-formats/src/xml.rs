//! XML, by `quick-xml`. The root element is the top-level map; attributes and child elements are
//! its keys, and a repeated element is a list. No entity beyond XML's own five is resolved.

use std::borrow::Cow;

use keystrata_core::format::ParseContext;
use keystrata_core::{Map, Position, Result, Value, View};
use quick_xml::errors::{Error as XmlError, IllFormedError};
use quick_xml::escape::{escape, resolve_xml_entity};
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use crate::decode;
use crate::support::{Budget, Lines, duplicate, push_repeated, root_map, unwritable};

/// The key of an element's text, when it also has attributes or children.
const TEXT_KEY: &str = "#text";

struct Element {
    name: String,
    offset: usize,
    attributes: Map,
    children: Map,
    text: String,
    /// The part of `text` that came from CDATA or a character reference, and is never trimmed.
    protected: Option<(usize, usize)>,
}

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let text = decode_as_declared(bytes)?;
    let (lines, mut budget) = (Lines::new(&text), Budget::new(context.limits()));
    let mut reader = Reader::from_str(&text);
    reader.config_mut().expand_empty_elements = true;
    let mut open: Vec<Element> = Vec::new();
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
                open.push(Element::open(&start, offset, &lines, &mut budget)?);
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

/// The reader's own words quote names, and a `<` or `&` makes a name of the rest of a password.
fn describe(error: &XmlError) -> String {
    match error {
        XmlError::Escape(_) => "an entity is not one of XML's own; write `&` as `&amp;`".to_owned(),
        XmlError::IllFormed(IllFormedError::MismatchedEndTag { .. } | IllFormedError::UnmatchedEndTag(_)) => {
            "this end tag does not close the open element; write `<` in a value as `&lt;`".to_owned()
        }
        other => other.to_string(),
    }
}

fn decode_as_declared(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let declaration = head.strip_prefix("<?xml").and_then(|rest| rest.split("?>").next());
    let label = declaration.and_then(|declaration| declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1));
    let legacy = label
        .and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes()))
        .filter(|encoding| encoding.output_encoding() != encoding_rs::UTF_8);
    match legacy.and_then(|encoding| encoding.decode_without_bom_handling_and_without_replacement(bytes)) {
        Some(text) => Ok(decode(text.as_bytes())?.0.into_owned().into()),
        None => Ok(decode(bytes)?.0),
    }
}

impl Element {
    fn open(start: &BytesStart<'_>, offset: usize, lines: &Lines<'_>, budget: &mut Budget) -> Result<Self> {
        budget.spend(1)?;
        let mut attributes = Map::new();
        // The reader's own check for repeats is quadratic.
        for attribute in start.attributes().with_checks(false) {
            budget.spend(1)?;
            let attribute = attribute.map_err(|error| lines.error(offset, error.to_string()))?;
            let text = attribute
                .normalized_value(XmlVersion::Implicit1_0)
                .map_err(|error| lines.error(offset, describe(&error)))?;
            let is_plumbing =
                attribute.key.as_namespace_binding().is_some() || attribute.key.as_ref().starts_with("xsi:");
            let name = attribute.key.local_name();
            if !is_plumbing
                && attributes.insert(name.as_ref(), Value::text(&text).at_line(lines.line(offset))).is_some()
            {
                return Err(duplicate(name.as_ref()).at_position(Position::of_offset(lines.text, offset)));
            }
        }
        Ok(Self {
            name: start.local_name().as_ref().to_owned(),
            offset,
            attributes,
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

    fn close(self, lines: &Lines<'_>) -> Result<Value> {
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
        let mut map = self.attributes;
        for (key, child) in self.children.iter() {
            if map.insert(key, child.clone()).is_some() {
                return Err(lines.error(self.offset, format!("`{key}` is both an attribute and an element")));
            }
        }
        if map.is_empty() {
            return Ok(Value::text(&text).at_line(line));
        }
        if !text.is_empty() {
            map.insert(TEXT_KEY, Value::text(&text).at_line(line));
        }
        Ok(Value::from(map).at_line(line))
    }
}

pub(crate) fn write(tree: &Value) -> Result<String> {
    root_map(tree, "XML")?;
    let mut out = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n".to_owned();
    write_element("config", tree, 0, &mut out)?;
    Ok(out)
}

fn write_element(name: &str, value: &Value, indent: usize, out: &mut String) -> Result<()> {
    let is_name = name.starts_with(|letter: char| letter.is_alphabetic() || letter == '_')
        && name.chars().all(|letter| letter.is_alphanumeric() || "_-.".contains(letter));
    match value.view() {
        _ if !is_name && name != TEXT_KEY => {
            return Err(unwritable("XML", "a key that is not an element name").at_key(name));
        }
        View::List(items) if items.iter().any(|item| matches!(item.view(), View::List(_))) => {
            return Err(unwritable("XML", "a list of lists").at_key(name));
        }
        View::List([]) => *out += &format!("{:indent$}<{name}/>\n", ""),
        View::List(items) => items.iter().try_for_each(|item| write_element(name, item, indent, out))?,
        View::Map(map) if is_name => {
            *out += &format!("{:indent$}<{name}>\n", "");
            map.iter().try_for_each(|(key, child)| write_element(key, child, indent + 2, out))?;
            *out += &format!("{:indent$}</{name}>\n", "");
        }
        _ => {
            let text = value.to_text().ok_or_else(|| unwritable("XML", "null").at_key(name))?;
            let is_padded = text.trim() != text;
            let protect = |letter: char| {
                if letter == '\r' || (is_padded && letter.is_ascii_whitespace()) {
                    format!("&#{};", u32::from(letter))
                } else {
                    letter.into()
                }
            };
            let content: String = escape(&text).chars().map(protect).collect();
            *out += &if is_name {
                format!("{:indent$}<{name}>{content}</{name}>\n", "")
            } else {
                format!("{:indent$}{content}\n", "")
            };
        }
    }
    Ok(())
}
