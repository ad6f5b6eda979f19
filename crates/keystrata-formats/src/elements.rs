//! Where the elements of an XML document stand in its text, and the changes that any of them can take.

use std::ops::Range;

use keystrata_core::Result;
use quick_xml::Reader;
use quick_xml::escape::partial_escape;
use quick_xml::events::Event;

use crate::patch::Patch;
use crate::support::{syntax, unwritable};

pub(crate) struct WrittenElement<'a> {
    /// The name includes its namespace prefix.
    pub(crate) name: &'a str,
    pub(crate) range: Range<usize>,
    /// The content lies between the element's tags. `<a/>` has none.
    pub(crate) content: Option<Range<usize>>,
    pub(crate) children: Vec<WrittenElement<'a>>,
    /// Each range is a run of the element's own text, without the white space around it.
    pub(crate) texts: Vec<Range<usize>>,
}

/// Returns the root element of a document that has been parsed before.
pub(crate) fn root(text: &str) -> Result<Option<WrittenElement<'_>>> {
    let mut reader = Reader::from_str(text);
    let mut open = Vec::<WrittenElement<'_>>::new();
    loop {
        let start = reader.buffer_position() as usize;
        let event = reader.read_event().map_err(|_| syntax("it is not well-formed XML"))?;
        let range = start..reader.buffer_position() as usize;
        let opened = |content| {
            let name =
                text[start + 1..].split(|letter: char| letter.is_ascii_whitespace() || "/>".contains(letter)).next();
            WrittenElement {
                name: name.unwrap_or_default(),
                range: range.clone(),
                content,
                children: Vec::new(),
                texts: Vec::new(),
            }
        };
        let closed = match (event, open.last_mut()) {
            (Event::Eof, _) => return Ok(None),
            (Event::Start(_), _) => {
                open.push(opened(Some(range.end..range.end)));
                None
            }
            (Event::Empty(_), _) => Some(opened(None)),
            (Event::End(_), _) => open.pop().map(|element| WrittenElement {
                range: element.range.start..range.end,
                content: element.content.map(|content| content.start..start),
                ..element
            }),
            (Event::Text(_) | Event::CData(_) | Event::GeneralRef(_), Some(element)) => {
                element.note_text(range, text);
                None
            }
            _ => None,
        };
        match (closed, open.last_mut()) {
            (Some(element), Some(parent)) => parent.children.push(element),
            (Some(element), None) => return Ok(Some(element)),
            _ => {}
        }
    }
}

/// Refuses what XML 1.0 has no way to write.
pub(crate) fn check_letters(text: &str, format: &str) -> Result<()> {
    let is_barred = |letter: char| {
        (letter < ' ' && !matches!(letter, '\t' | '\n' | '\r')) || matches!(letter, '\u{fffe}' | '\u{ffff}')
    };
    if text.contains(is_barred) { Err(unwritable(format, "a control character")) } else { Ok(()) }
}

/// Escapes `text` so that no reader will trim it and no editor will indent it.
pub(crate) fn escaped(text: &str) -> String {
    let inner = text.len() - text.trim_ascii_start().len()..text.trim_ascii_end().len();
    let letter = |(at, letter): (usize, char)| match letter {
        _ if matches!(letter, '\r' | '\n' | '\t' | '\u{feff}') || !inner.contains(&at) => {
            format!("&#{};", u32::from(letter))
        }
        _ => partial_escape(letter.to_string()).into_owned(),
    };
    text.char_indices().map(letter).collect()
}

impl WrittenElement<'_> {
    fn note_text(&mut self, range: Range<usize>, text: &str) {
        let piece = &text[range.clone()];
        let own = range.end - piece.trim_ascii_start().len()..range.start + piece.trim_ascii_end().len();
        match self.texts.last_mut() {
            _ if own.is_empty() => {}
            Some(last) if text[last.end..own.start].trim_ascii().is_empty() => last.end = own.end,
            _ => self.texts.push(own),
        }
    }

    /// Returns the offset before the `>` or `/>` of the element's first tag, and before any white space there.
    pub(crate) fn end_of_attributes(&self, text: &str) -> usize {
        let sign = self.content.as_ref().map_or(self.range.end - "/>".len(), |content| content.start - 1);
        text[..sign].trim_ascii_end().len()
    }

    /// Puts `new` in the place of all that the element holds.
    pub(crate) fn fill(&self, patch: &mut Patch<'_>, new: &str) {
        match &self.content {
            Some(content) => patch.replace(content.clone(), new),
            None if new.is_empty() => {}
            None => {
                patch.replace(self.end_of_attributes(patch.text)..self.range.end, format!(">{new}</{}>", self.name))
            }
        }
    }

    /// Adds `lines`, which start at the margin, after the child `last` or else as the element's first children.
    pub(crate) fn add(&self, patch: &mut Patch<'_>, last: Option<&Self>, lines: &str) {
        let beneath = |indent: &str| format!("\n{lines}").replace('\n', &format!("\n{indent}"));
        let one_line = || lines.lines().map(str::trim_start).collect::<String>();
        let own = patch.indent(self.range.start);
        let content = self.content.clone().unwrap_or_default();
        let deeper = format!("{own}{}", if own.contains('\t') { "\t" } else { "  " });
        match last {
            Some(last) if patch.starts_line(last.range.start) => {
                let end = last.range.end;
                let line_end = patch.line_end(last.range.end);
                let after = patch.text[end..line_end].trim();
                let is_comment = after
                    .strip_prefix("<!--")
                    .and_then(|comment| comment.find("-->"))
                    .is_some_and(|at| at + 7 == after.len());
                patch.insert(if is_comment { line_end } else { end }, beneath(patch.indent(last.range.start)));
            }
            Some(last) => patch.insert(last.range.end, one_line()),
            None if patch.text[content.clone()].contains('\n') => {
                patch.insert(patch.text[..content.end].trim_ascii_end().len(), beneath(&deeper))
            }
            None if self.content.is_some() => patch.insert(content.end, one_line()),
            None if patch.starts_line(self.range.start) => self.fill(patch, &format!("{}\n{own}", beneath(&deeper))),
            None => self.fill(patch, &one_line()),
        }
    }
}
