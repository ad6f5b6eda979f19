//! Makes `#[settings]` work with the `serde_as` attribute of `serde_with`.

use quote::ToTokens;
use syn::{Attribute, Field, Item, parse_quote};

use crate::serde_attributes::AttributeArguments;

pub(crate) fn is_serde_as(attribute: &Attribute) -> bool {
    attribute.path().segments.last().is_some_and(|last| last.ident == "serde_as")
}

fn parts(item: &mut Item) -> Option<(&mut Vec<Attribute>, Vec<&mut Field>)> {
    match item {
        Item::Struct(definition) => Some((&mut definition.attrs, definition.fields.iter_mut().collect())),
        Item::Enum(definition) => {
            let fields = definition.variants.iter_mut().flat_map(|variant| &mut variant.fields);
            Some((&mut definition.attrs, fields.collect()))
        }
        _ => None,
    }
}

/// Takes the `serde_as` attribute off `item`, if it has yet to run.
pub(crate) fn take_serde_as(item: &mut Item) -> Option<Attribute> {
    let (attributes, _) = parts(item)?;
    let position = attributes.iter().position(is_serde_as)?;
    Some(attributes.remove(position))
}

/// Keeps only the reading half of each adapter. The schema's derive would otherwise use it, and ask for `Serialize`.
pub(crate) fn drop_unused_serializers(item: &mut Item) {
    let Some((attributes, fields)) = parts(item) else { return };
    let mut derives = attributes.iter().filter(|attribute| attribute.path().is_ident("derive"));
    if derives.any(|derive| derive.to_token_stream().to_string().contains("Serialize")) {
        return;
    }
    for field in fields {
        if !field.attrs.iter().any(is_serde_as)
            || AttributeArguments::of(&field.attrs, "schemars").has(&["with", "schema_with"])
        {
            continue;
        }
        for attribute in &mut field.attrs {
            if let Some(adapter) = AttributeArguments::of(std::slice::from_ref(attribute), "serde").text("with") {
                let function = format!("{adapter}::deserialize");
                *attribute = parse_quote!(#[serde(deserialize_with = #function)]);
            }
        }
    }
}
