//! A document past the limits is refused before any key is used.

use keystrata_core::{ErrorKind, Limits};
use keystrata_sops::Sealed;
use keystrata_test_support::refused;

use crate::{DOCUMENTS, fixture};

#[test]
fn a_document_with_too_many_bytes_is_refused() {
    let text = fixture("app.yaml");
    refused(Sealed::read(text.as_bytes(), &Limits::default().with_max_bytes(text.len() - 1)), ErrorKind::Limit, &[]);
}

#[test]
fn a_document_with_too_many_values_is_refused() {
    for name in DOCUMENTS {
        refused(Sealed::read(fixture(name).as_bytes(), &Limits::default().with_max_values(2)), ErrorKind::Limit, &[]);
    }
}

#[test]
fn a_document_with_too_much_key_material_is_refused() {
    let text = format!("{}sops_age__list_1__map_enc={}\n", fixture("app.env"), "A".repeat(256 << 10));
    refused(Sealed::read(text.as_bytes(), &Limits::default()), ErrorKind::Limit, &["KiB of keys"]);
}
