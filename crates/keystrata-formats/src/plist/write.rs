//! Writes property lists as XML.

use keystrata_core::{Result, Value, View};

use crate::elements::check_letters;
use crate::support::unwritable;

pub(crate) fn write(tree: &Value) -> Result<String> {
    fn has_null(value: &Value) -> bool {
        value.view() == View::Null || value.children().any(has_null)
    }
    if let Some((path, _)) = tree.leaves().into_iter().find(|(_, leaf)| has_null(leaf)) {
        return Err(unwritable("a property list", "null").at_key(path));
    }
    for (path, leaf) in tree.leaves() {
        let check = |text: &str| check_letters(text, "a property list");
        path.segments().try_for_each(check).and_then(|()| check_texts(leaf)).map_err(|error| error.at_key(&path))?;
    }
    let mut bytes = Vec::new();
    plist::to_writer_xml(&mut bytes, tree)
        .map_err(|error| unwritable("a property list", &format!("this tree ({error})")))?;
    Ok(with_digits(&String::from_utf8_lossy(&bytes), tree) + "\n")
}

fn check_texts(value: &Value) -> Result<()> {
    let keys = value.as_map().into_iter().flat_map(|map| map.iter()).map(|(key, _)| key);
    keys.chain(value.as_str()).try_for_each(|text| check_letters(text, "a property list"))?;
    value.children().try_for_each(check_texts)
}

/// Puts each number's own digits back into `xml`, since the writer of `plist` takes only an `f64`.
fn with_digits(xml: &str, tree: &Value) -> String {
    fn reals<'a>(value: &'a Value, found: &mut Vec<Option<&'a str>>) {
        if matches!(value.view(), View::Float(_)) && !value.contains_secret() {
            found.push(value.digits());
        }
        value.children().for_each(|child| reals(child, found));
    }
    let mut digits = vec![None];
    reals(tree, &mut digits);
    let pieces = xml.split("<real>").zip(digits.into_iter().chain(std::iter::repeat(None))).map(|(piece, digits)| {
        digits
            .zip(piece.find('<'))
            .map_or_else(|| piece.to_owned(), |(digits, end)| format!("{digits}{}", &piece[end..]))
    });
    pieces.collect::<Vec<_>>().join("<real>")
}
