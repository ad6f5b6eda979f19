//! Which files an `include` means.

use keystrata_core::format::ParseContext;
use keystrata_core::{Place, Result, Value};

/// A file with a later one of these extensions overrides one with an earlier.
const EXTENSIONS: [&str; 3] = [".properties", ".json", ".conf"];

pub(super) struct IncludedFile {
    name: String,
    pub(super) place: Place,
    pub(super) bytes: Vec<u8>,
}

/// Finds the files that `include "name"` means.
///
/// A name with none of HOCON's extensions stands for a file with each. It is looked for beside the
/// including file, which is in `folder`, and then beside the first.
pub(super) fn find(context: &ParseContext<'_>, folder: &str, name: &str) -> Result<Vec<IncludedFile>> {
    let is_beside = !folder.is_empty() && !name.starts_with('/');
    let folders: &[&str] = if is_beside { &[folder, ""] } else { &[""] };
    let has_extension = EXTENSIONS.iter().any(|extension| name.ends_with(extension));
    let endings: &[&str] = if has_extension { &[] } else { &EXTENSIONS };
    let mut found: Vec<IncludedFile> = Vec::new();
    for folder in folders {
        for name in endings.iter().chain(&[""]).map(|ending| format!("{folder}{name}{ending}")) {
            found.extend(context.include(&name)?.map(|(place, bytes)| IncludedFile { name, place, bytes }));
        }
        if !found.is_empty() {
            break;
        }
    }
    found.dedup_by(|later, earlier| later.place == earlier.place);
    Ok(found)
}

impl IncludedFile {
    pub(super) fn folder(&self) -> String {
        self.name[..self.name.rfind('/').map_or(0, |slash| slash + 1)].to_owned()
    }

    /// Reads the file as properties, or gives `None` if it is to be read as HOCON.
    pub(super) fn as_properties(&self, context: &ParseContext<'_>) -> Option<Result<Value>> {
        #[cfg(feature = "properties")]
        if self.name.ends_with(".properties") {
            return Some(crate::properties::parse(&self.bytes, context));
        }
        _ = context;
        None
    }
}
