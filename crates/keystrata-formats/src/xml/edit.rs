//! Changes one path of an XML document.

use std::ops::Range;

use keystrata_core::{KeyPath, Map, Result, Value, View};

use super::read::{TEXT_KEY, is_xml_metadata, without_prefix};
use super::write::{elements, is_name, text_of};
use crate::elements::{WrittenElement, escaped, root};
use crate::patch::Patch;
use crate::support::{after_comments, nested, no_such_place};

pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    let Some(root) = root(original)? else {
        let tree = value.map_or_else(|| Map::new().into(), |value| nested(path.segments(), value));
        let document =
            if original.trim().is_empty() { super::write(&tree)? } else { elements("config", &tree)? + "\n" };
        return Ok(Some(after_comments(original, &document)));
    };
    let mut editor = XmlEditor { patch: Patch::new(original), path };
    editor.change(&root, &Vec::from_iter(path.segments()), value).map_err(|error| error.at_key(path))?;
    Ok(Some(editor.patch.apply()))
}

struct Attribute<'a> {
    name: &'a str,
    /// This range covers the attribute and the white space before it.
    range: Range<usize>,
    /// This range lies between the attribute's quotes.
    value: Range<usize>,
}

fn attributes<'a>(element: &WrittenElement<'_>, text: &'a str) -> Vec<Attribute<'a>> {
    let mut start = element.range.start + 1 + element.name.len();
    let end = element.end_of_attributes(text);
    let next = || {
        let (name, after) = text.get(start..end)?.split_once('=')?;
        let quote = after.trim_start().chars().next()?;
        let open = end - after.trim_start().len() + 1;
        let close = open + text.get(open..end)?.find(quote)?;
        Some(Attribute {
            name: name.trim(),
            range: std::mem::replace(&mut start, close + 1)..close + 1,
            value: open..close,
        })
    };
    std::iter::from_fn(next).collect()
}

fn in_attribute(value: &Value, quote: char) -> Result<String> {
    Ok(escaped(&text_of(value)?).replace(quote, if quote == '"' { "&quot;" } else { "&apos;" }))
}

fn is_scalar(value: &Value) -> bool {
    !matches!(value.view(), View::List(_) | View::Map(_))
}

struct XmlEditor<'a> {
    patch: Patch<'a>,
    path: &'a KeyPath,
}

impl<'a> XmlEditor<'a> {
    /// Returns the attributes of `element` that are keys.
    fn attributes(&self, element: &WrittenElement<'_>) -> Vec<Attribute<'a>> {
        let text = self.patch.text;
        attributes(element, text)
            .into_iter()
            .filter(|found| !is_xml_metadata(found.name, &text[found.value.clone()]))
            .collect()
    }

    fn remove_nil(&mut self, element: &WrittenElement<'_>) {
        for nil in attributes(element, self.patch.text).into_iter().filter(|found| found.name == "xsi:nil") {
            self.patch.replace(nil.range, "");
        }
    }

    fn change(&mut self, element: &WrittenElement<'_>, path: &[&str], value: Option<&Value>) -> Result<()> {
        let Some((&key, rest)) = path.split_first() else { return self.replace(element, value) };
        if key == TEXT_KEY {
            self.set_text(element, &value.map(text_of).transpose()?.unwrap_or_default());
            return Ok(());
        }
        let own = self.attributes(element);
        let new = value.map(|value| nested(rest.iter().copied(), value));
        let named: Vec<&WrittenElement<'_>> =
            element.children.iter().filter(|child| without_prefix(child.name) == key).collect();
        let exact = own.iter().find(|found| match key.strip_prefix('@') {
            Some(name) => found.name == name,
            None => named.is_empty() && found.name == key,
        });
        if let Some(attribute) =
            exact.or(own.iter().find(|found| named.is_empty() && without_prefix(found.name) == key))
        {
            if let Some(new) = &new
                && is_scalar(new)
            {
                let quote = char::from(self.patch.text.as_bytes()[attribute.value.end]);
                self.patch.replace(attribute.value.clone(), in_attribute(new, quote)?);
                return Ok(());
            }
            self.patch.replace(attribute.range.clone(), "");
        }
        match (&named[..], rest.split_first(), &new) {
            ([], _, None) => Ok(()),
            ([], _, Some(new)) => self.add(element, key, new),
            ([only], Some(_), _) => self.change(only, rest, value),
            ([.., last], Some((index, rest)), _) => match index.parse::<usize>() {
                Ok(index) if index < named.len() => self.change(named[index], rest, value),
                Ok(index) if index == named.len() => match value {
                    Some(value) => self.add_after(element, last, &nested(rest.iter().copied(), value)),
                    None => Ok(()),
                },
                _ => Err(no_such_place(self.path)),
            },
            ([.., last], None, _) => {
                let items: Vec<&Value> = match value.map(Value::view) {
                    Some(View::List(items)) if !items.is_empty() => items.iter().collect(),
                    _ => value.into_iter().collect(),
                };
                for (place, child) in named.iter().enumerate() {
                    self.replace(child, items.get(place).copied())?;
                }
                items.iter().skip(named.len()).try_for_each(|item| self.add_after(element, last, item))
            }
        }
    }

    fn replace(&mut self, element: &WrittenElement<'_>, value: Option<&Value>) -> Result<()> {
        let Some(value) = value else {
            self.patch.remove(element.range.clone(), &[]);
            return Ok(());
        };
        self.remove_nil(element);
        for attribute in self.attributes(element) {
            self.patch.replace(attribute.range, "");
        }
        if is_scalar(value) && element.children.is_empty() {
            self.set_text(element, &text_of(value)?);
            return Ok(());
        }
        let whole = elements("a", value)?;
        let is_list = value.as_map().is_none() && value.children().next().is_some();
        let inner = whole.strip_prefix("<a>").and_then(|rest| rest.strip_suffix("</a>")).unwrap_or_default();
        if is_list {
            return Err(no_such_place(self.path));
        }
        let inner = inner.replace('\n', &format!("\n{}", self.patch.indent(element.range.start)));
        element.fill(&mut self.patch, &inner);
        Ok(())
    }

    fn set_text(&mut self, element: &WrittenElement<'_>, text: &str) {
        let Some((first, others)) = element.texts.split_first() else {
            return match &element.content {
                Some(content) => self.patch.insert(content.start, escaped(text)),
                None => element.fill(&mut self.patch, &escaped(text)),
            };
        };
        let is_cdata = self.patch.text[first.start..].starts_with("<![CDATA[")
            && text.is_ascii()
            && !text.contains("]]>")
            && !text.contains('\r');
        self.patch.replace(first.clone(), if is_cdata { format!("<![CDATA[{text}]]>") } else { escaped(text) });
        for other in others {
            self.patch.replace(other.clone(), "");
        }
    }

    fn add(&mut self, element: &WrittenElement<'_>, key: &str, value: &Value) -> Result<()> {
        self.remove_nil(element);
        let own = self.attributes(element);
        match own.last() {
            Some(last) if element.children.is_empty() && is_scalar(value) && is_name(key) && key != "xmlns" => {
                let before = &self.patch.text[last.range.clone()];
                let quote = char::from(self.patch.text.as_bytes()[last.value.end]);
                let gap = &before[..before.len() - before.trim_start().len()];
                self.patch.insert(last.range.end, format!("{gap}{key}={quote}{}{quote}", in_attribute(value, quote)?));
                return Ok(());
            }
            // The element was a scalar, which a map now replaces.
            None if element.children.is_empty() => {
                for text in &element.texts {
                    self.patch.replace(text.clone(), "");
                }
            }
            _ => {}
        }
        element.add(&mut self.patch, element.children.last(), &elements(key, value)?);
        Ok(())
    }

    /// Adds an element after `last`, with the same name and prefix.
    fn add_after(&mut self, parent: &WrittenElement<'_>, last: &WrittenElement<'_>, value: &Value) -> Result<()> {
        let whole = elements("a", value)?;
        let inner = whole
            .strip_prefix("<a>")
            .and_then(|rest| rest.strip_suffix("</a>"))
            .ok_or_else(|| no_such_place(self.path))?;
        parent.add(&mut self.patch, Some(last), &format!("<{0}>{inner}</{0}>", last.name));
        Ok(())
    }
}
