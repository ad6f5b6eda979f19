//! The environment variable that stands for a path.

use keystrata_core::{Error, ErrorKind, KeyPath, Result};

/// Names the variable of a path in capitals, so that `db.max-size` gives `DB_MAX_SIZE`.
///
/// # Errors
/// The path gives no name that a shell accepts.
pub fn variable_name(path: &KeyPath) -> Result<String> {
    variable_name_as_spelled(path).map(|name| name.to_ascii_uppercase())
}

/// Names the variable of a path in the path's own case, so that `db.Max-size` gives `db_Max_size`.
///
/// # Errors
/// The path gives no name that a shell accepts.
pub fn variable_name_as_spelled(path: &KeyPath) -> Result<String> {
    let joined = path.segments().collect::<Vec<_>>().join("_");
    let name: String = joined.chars().map(|letter| if letter.is_ascii_alphanumeric() { letter } else { '_' }).collect();
    if joined.is_ascii() && name.starts_with(|letter: char| !letter.is_ascii_digit()) {
        return Ok(name);
    }
    Err(Error::new(ErrorKind::Unsupported, "the key gives no valid variable name")
        .at_key(path)
        .with_remedy("rename it so that it is ASCII and starts with a letter"))
}

/// Makes the error for two paths that give the same variable.
pub fn name_clash(name: &str, first: &KeyPath, second: &KeyPath) -> Error {
    Error::new(ErrorKind::Ambiguous, format!("both `{first}` and `{second}` give the variable {name}"))
        .with_remedy("rename one of them")
}
