//! What a new version of a file changes, with its secrets masked.

use std::collections::HashSet;

use keystrata_core::internal::OutputRedactor;

/// The hunks of a unified diff. An old line is shown whole only if lines of its shape now hold no secret.
pub(super) fn masked_difference(old: &str, new: &str, redactor: &OutputRedactor) -> String {
    let mut plain_shapes = HashSet::new();
    let mut secret_shapes = HashSet::new();
    for line in new.lines() {
        if redactor.mask(line) == line {
            plain_shapes.insert(redactor.shape(line));
        } else {
            secret_shapes.insert(redactor.shape(line));
        }
    }
    let is_plain = |line: &str| {
        let shape = redactor.shape(line);
        !redactor.has_secrets()
            || (!shape.is_empty() && plain_shapes.contains(&shape) && !secret_shapes.contains(&shape))
    };
    let mut out = String::new();
    for hunk in diffy::create_patch(old, new).hunks() {
        out += &format!("@@ -{} +{} @@\n", hunk.old_range(), hunk.new_range());
        for line in hunk.lines() {
            let (sign, shown) = match *line {
                diffy::Line::Context(line) => (' ', redactor.mask(line)),
                diffy::Line::Insert(line) => ('+', redactor.mask(line)),
                diffy::Line::Delete(line) if is_plain(line) => ('-', redactor.mask(line)),
                diffy::Line::Delete(line) => ('-', redactor.mask_values(line)),
            };
            out += &format!("{sign}{}\n", shown.trim_end_matches('\n'));
        }
    }
    out
}
