//! Reads what `#[serde(…)]` and `#[schemars(…)]` say.

use quote::ToTokens;
use syn::punctuated::Punctuated;
use syn::{Attribute, LitStr, Meta, Token};

/// The items of every attribute of one name. Those that do not parse are the derive's to report.
pub(crate) struct AttributeArguments(Vec<Meta>);

impl AttributeArguments {
    pub(crate) fn of(attributes: &[Attribute], name: &str) -> Self {
        let lists = attributes.iter().filter(|attribute| attribute.path().is_ident(name));
        Self(
            lists
                .filter_map(|list| list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated).ok())
                .flatten()
                .collect(),
        )
    }

    pub(crate) fn has(&self, names: &[&str]) -> bool {
        self.0.iter().any(|meta| names.iter().any(|name| meta.path().is_ident(name)))
    }

    /// The text of each `name = "text"`.
    pub(crate) fn texts(&self, name: &str) -> Vec<LitStr> {
        let pairs =
            self.0.iter().filter_map(|meta| meta.require_name_value().ok()).filter(|pair| pair.path.is_ident(name));
        pairs.filter_map(|pair| syn::parse2(pair.value.to_token_stream()).ok()).collect()
    }

    pub(crate) fn text(&self, name: &str) -> Option<String> {
        self.texts(name).pop().map(|text| text.value())
    }
}
