//! Runs `toml_parser` within the limits, and words its errors.

use keystrata_core::{Error, Limits, Position, Result};
use toml_parser::lexer::TokenKind;
use toml_parser::parser::{Event, EventKind, RecursionGuard, ValidateWhitespace, parse_document};
use toml_parser::{Expected, ParseError, Source};

use super::{MAX_NESTING, parser_error};
use crate::support::Budget;

/// Returns the brackets, keys, `=` signs and scalars of a document whose grammar is sound.
pub(super) fn events(source: Source<'_>, limits: &Limits) -> Result<Vec<Event>> {
    if may_be_too_large(source.input(), limits) {
        check_size(source, limits)?;
    }
    let mut events = Vec::new();
    let mut keep = |event: Event| match event.kind() {
        EventKind::Whitespace | EventKind::Newline | EventKind::Comment | EventKind::KeySep | EventKind::ValueSep => {}
        _ => events.push(event),
    };
    let mut validated = ValidateWhitespace::new(&mut keep, source);
    let mut guarded = RecursionGuard::new(&mut validated, MAX_NESTING as u32);
    let mut first_error = None;
    parse_document(&source.lex().into_vec(), &mut guarded, &mut first_error);
    match first_error {
        Some(error) => Err(describe(source, &error)),
        None => Ok(events),
    }
}

/// Tells whether `text` has enough signs, within strings or not, for [`check_size`] to find too many values.
fn may_be_too_large(text: &str, limits: &Limits) -> bool {
    let is_sign = |byte: &u8| matches!(byte, b'[' | b'{' | b'=' | b',' | b'.');
    text.len() > limits.max_values && text.bytes().filter(is_sign).nth(limits.max_values).is_some()
}

/// Refuses a document that is past a limit, by counting the tokens that each stand for a value.
/// The parser needs every token in memory at once, so this count comes first and keeps none.
fn check_size(source: Source<'_>, limits: &Limits) -> Result<()> {
    let mut budget = Budget::new(limits);
    let mut open = Vec::new();
    let mut is_in_key = true;
    let mut dots = 0;
    for token in source.lex() {
        match token.kind() {
            bracket @ (TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket) => {
                if is_in_key && open.is_empty() {
                    budget.spend(1)?;
                }
                is_in_key |= bracket == TokenKind::LeftCurlyBracket;
                open.push(bracket);
                limits.check_depth(open.len())?;
            }
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => drop(open.pop()),
            TokenKind::Equals => {
                is_in_key = false;
                budget.spend(1)?;
            }
            TokenKind::Comma if open.last() == Some(&TokenKind::LeftSquareBracket) => budget.spend(1)?,
            TokenKind::Comma => is_in_key = true,
            // Dotted keys may share their tables, so their dots are counted apart.
            TokenKind::Dot if is_in_key => {
                dots += 1;
                limits.check_values(dots / 2)?;
            }
            TokenKind::Newline if open.is_empty() => is_in_key = true,
            _ => {}
        }
    }
    Ok(())
}

/// Says what the parser found and what it expected, and where.
pub(super) fn describe(source: Source<'_>, error: &ParseError) -> Error {
    let mut message = error.description().to_owned();
    if let Some(expected) = error.expected() {
        let names: Vec<String> = expected.iter().map(name_of).collect();
        message += ", expected ";
        message += &if names.is_empty() { "nothing".to_owned() } else { names.join(", ") };
    }
    let offset = error.unexpected().or(error.context()).map_or(0, |span| span.start());
    parser_error(message).at_position(Position::of_offset(source.input(), offset))
}

fn name_of(expected: &Expected) -> String {
    match expected {
        Expected::Literal("\n") => "newline".to_owned(),
        Expected::Literal(sign) if sign.contains(char::is_control) => format!("`{}`", sign.escape_debug()),
        Expected::Literal(sign) => format!("`{sign}`"),
        Expected::Description(description) => (*description).to_owned(),
        _ => "something else".to_owned(),
    }
}
