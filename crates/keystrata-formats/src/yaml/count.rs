//! Refuses a block-style document with too many values from its lines, which is far quicker than parsing it.
//!
//! It counts only what is certainly a value, so it never refuses what the parser would let through.

use keystrata_core::{Limits, Position, Result};

pub(super) fn check_block_entries(text: &str, limits: &Limits) -> Result<()> {
    // An entry takes two bytes at the least.
    if text.len() / 2 <= limits.max_values {
        return Ok(());
    }
    let mut values = 0;
    let mut innermost = None;
    // Lines that are indented by this much or more belong to a scalar, or to brackets.
    let mut skipped_from = usize::MAX;
    for (line, number) in text.lines().zip(1..) {
        let mut rest = line.trim_start_matches(' ');
        if line == "---" || line.starts_with("--- ") {
            innermost = None;
            rest = line[3..].trim_start();
        } else if is_empty(rest) || line.len() - rest.len() >= skipped_from {
            continue;
        } else {
            while let Some(after) = after_dash(rest).or_else(|| after_key(rest)) {
                values += 1;
                innermost = Some(line.len() - rest.len());
                let is_key = after_dash(rest).is_none();
                rest = after.trim_start_matches(' ');
                if is_key {
                    break;
                }
            }
        }
        let opens_block =
            is_empty(rest) || (rest.starts_with(['&', '!']) && is_empty(rest.split_once(' ').unwrap_or_default().1));
        skipped_from = if opens_block { usize::MAX } else { innermost.map_or(0, |column| column + 1) };
        limits.check_values(values).map_err(|error| error.at_position(Position { line: number, column: 1 }))?;
    }
    Ok(())
}

fn is_empty(rest: &str) -> bool {
    matches!(rest.trim_ascii_start().bytes().next(), None | Some(b'#'))
}

fn after_dash(rest: &str) -> Option<&str> {
    rest.strip_prefix('-').filter(|after| after.is_empty() || after.starts_with(' '))
}

fn after_key(rest: &str) -> Option<&str> {
    let after = match rest.chars().next()? {
        quote @ ('"' | '\'') => {
            rest[1..].split_once(quote).filter(|(key, _)| !key.ends_with('\\'))?.1.strip_prefix(':')
        }
        first if first.is_alphanumeric() || "_./$".contains(first) => {
            let colon = rest.find(": ").or_else(|| rest.strip_suffix(':').map(str::len))?;
            if rest[..colon].contains('#') { None } else { Some(&rest[colon + 1..]) }
        }
        _ => None,
    };
    after.filter(|after| after.is_empty() || after.starts_with(' '))
}
