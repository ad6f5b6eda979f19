//! The `#[settings]` attribute of Keystrata. Use it as `keystrata::settings`.

mod field;
mod serde_as;
mod serde_attributes;

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::{Attribute, Fields, Item, ItemEnum, ItemStruct, LitStr, Path, Variant, parse_macro_input, parse_quote};

use crate::field::{Expanded, Owner};
use crate::serde_as::{drop_unused_serializers, take_serde_as};
use crate::serde_attributes::AttributeArguments;

/// Declares a struct or enum as configuration. It derives `Deserialize` and `JsonSchema`, so
/// `serde` and `schemars` attributes work as usual, and doc comments become help.
///
/// On the struct:
///
/// | argument | meaning |
/// | --- | --- |
/// | `section = "db"` | It is a section at this path; `""` is the root. Leave it out on nested types. |
/// | `validate = function` | Calls `function(&self, &mut Report)` before each update is applied. |
/// | `on_change = function` | Calls `function(&self)` at load and after each change. |
/// | `enabled_by = "key"` | While this boolean of the section is false, it is neither validated nor handled. |
///
/// On a field, in `#[setting(…)]`:
///
/// | argument | meaning |
/// | --- | --- |
/// | `default = 8080` | The default, written as in a file: `"30s"`, `["a", "b"]`, `{"x": 1}`. |
/// | `long = "port"`, `short = 'p'`, `no_flag` | Names its flag, or gives it none. |
/// | `env = "PORT"` | One more variable for it. May be repeated. |
/// | `alias = "old.path"` | A deprecated full path for it, or a deprecated key beside it. May be repeated. |
/// | `secret` | It is secret whichever source sets it, as a `Secret<T>` is. |
/// | `static` | It keeps its value from the start; a change is reported as needing a restart. |
///
/// A field of an enum variant or a tuple struct takes `default`, `secret` and `static`, and `alias` if it has a name.
#[proc_macro_attribute]
pub fn settings(arguments: proc_macro::TokenStream, item: proc_macro::TokenStream) -> proc_macro::TokenStream {
    let mut item = parse_macro_input!(item as Item);
    // `serde_as` rewrites the fields' serde attributes, so it must have its turn before anything is derived.
    if let Some(serde_as) = take_serde_as(&mut item) {
        let arguments = TokenStream::from(arguments);
        return quote!(#serde_as #[::keystrata::settings(#arguments)] #item).into();
    }
    let mut options = TypeOptions::default();
    let parser = syn::meta::parser(|meta| {
        match meta.path.to_token_stream().to_string().as_str() {
            "section" => options.section = Some(meta.value()?.parse()?),
            "validate" => options.validate = Some(meta.value()?.parse()?),
            "on_change" => options.on_change = Some(meta.value()?.parse()?),
            "enabled_by" => options.enabled_by = Some(meta.value()?.parse()?),
            _ => return Err(meta.error("expected `section`, `validate`, `on_change` or `enabled_by`")),
        }
        Ok(())
    });
    parse_macro_input!(arguments with parser);
    expand(&options, item).unwrap_or_else(syn::Error::into_compile_error).into()
}

#[derive(Default)]
struct TypeOptions {
    section: Option<LitStr>,
    validate: Option<Path>,
    on_change: Option<Path>,
    enabled_by: Option<LitStr>,
}

fn expand(options: &TypeOptions, mut item: Item) -> syn::Result<TokenStream> {
    drop_unused_serializers(&mut item);
    let whole = parse_quote!(::keystrata::schema::Validate::validate);
    let check = if hides_its_parts(&item) { Some(whole) } else { options.validate.clone() };
    let (name, generics, fields) = match &mut item {
        Item::Struct(definition) => {
            add_derives(&mut definition.attrs)?;
            definition.attrs.extend(note_check(check.as_ref(), &definition.ident));
            definition.attrs.push(parse_quote!(#[schemars(transform = ::keystrata::schema::__private::note_struct)]));
            (definition.ident.clone(), definition.generics.clone(), expand_struct(definition)?)
        }
        Item::Enum(definition) => {
            add_derives(&mut definition.attrs)?;
            definition.attrs.extend(note_check(check.as_ref(), &definition.ident));
            (definition.ident.clone(), definition.generics.clone(), expand_enum(definition)?)
        }
        other => return Err(syn::Error::new_spanned(other, "`#[settings]` goes on a struct or an enum")),
    };
    if !generics.params.is_empty() {
        return Err(syn::Error::new_spanned(generics, "`#[settings]` does not take generic types"));
    }
    let (defaults, visits): (Vec<_>, Vec<_>) =
        fields.into_iter().map(|field| (field.default_function, field.visit)).unzip();
    let noted = if check.is_some() {
        quote!(::keystrata::schema::__private::note_checked::<Self>(report);)
    } else {
        TokenStream::new()
    };
    let own_check = options.validate.as_ref().map(|function| quote!(#function(self, report);));
    let section = section_impl(options, &name)?;
    Ok(quote! {
        #item

        impl #name {
            #(#defaults)*
        }

        impl ::keystrata::schema::Validate for #name {
            #[allow(unused_variables, unused_imports, irrefutable_let_patterns, deprecated)]
            fn validate(&self, report: &mut ::keystrata::Report<'_>) {
                use ::keystrata::schema::__private::{Skip as _, Visit as _};
                #(#visits)*
                #noted
                #own_check
            }
        }

        #section
    })
}

/// Whether a document does not show what lies within `item`, so that only its typed value leads to the checks there.
fn hides_its_parts(item: &Item) -> bool {
    let has = |attributes: &[Attribute], names: &[&str]| AttributeArguments::of(attributes, "serde").has(names);
    let has_own_code = |fields: &Fields| fields.iter().any(|field| has(&field.attrs, &["with", "deserialize_with"]));
    match item {
        Item::Struct(definition) => has_own_code(&definition.fields),
        Item::Enum(definition) => {
            let is_hidden = |variant: &Variant| {
                has(&variant.attrs, &["untagged", "alias", "other"]) || has_own_code(&variant.fields)
            };
            has(&definition.attrs, &["untagged"]) || definition.variants.iter().any(is_hidden)
        }
        _ => false,
    }
}

fn note_check(check: Option<&Path>, name: &syn::Ident) -> Option<Attribute> {
    let function = check?;
    let note = quote!(::keystrata::schema::__private::note_check::<#name>(|value, report| #function(value, report)));
    Some(parse_quote!(#[schemars(transform = #note)]))
}

fn section_impl(options: &TypeOptions, name: &syn::Ident) -> syn::Result<TokenStream> {
    let Some(section) = &options.section else {
        return match (&options.on_change, &options.enabled_by) {
            (None, None) => Ok(TokenStream::new()),
            _ => Err(syn::Error::new_spanned(name, "`on_change` and `enabled_by` need `section = \"…\"`")),
        };
    };
    let on_change = options.on_change.as_ref().map(|function| quote!(.on_change(|value| #function(&value))));
    let enabled_by = options.enabled_by.as_ref().map(|key| quote!(.enabled_by(#key)));
    Ok(quote! {
        impl ::keystrata::schema::Settings for #name {
            fn section() -> ::keystrata::schema::Section<Self> {
                ::keystrata::schema::Section::new(#section).validate(::keystrata::schema::Validate::validate) #on_change #enabled_by
            }
        }

        ::keystrata::schema::__private::inventory::submit! {
            ::keystrata::schema::__private::SectionType {
                id: ::core::any::TypeId::of::<#name>,
                name: ::core::any::type_name::<#name>,
            }
        }
    })
}

/// Adds the derives in front, because helper attributes must follow the derive that they belong to.
fn add_derives(attributes: &mut Vec<Attribute>) -> syn::Result<()> {
    if let Some(attribute) = attributes.iter().find(|attribute| attribute.path().is_ident("setting")) {
        let message = "`#[setting]` goes on a field; for all of a nested type, put it on the field that holds the type";
        return Err(syn::Error::new_spanned(attribute, message));
    }
    if AttributeArguments::of(attributes, "derive").has(&["Deserialize", "JsonSchema"]) {
        let message = "`#[settings]` derives `Deserialize` and `JsonSchema` itself; remove them from `#[derive]`";
        return Err(syn::Error::new(proc_macro2::Span::call_site(), message));
    }
    let derives: [Attribute; 3] = [
        parse_quote!(#[derive(::keystrata::schema::__private::serde::Deserialize, ::keystrata::schema::schemars::JsonSchema)]),
        parse_quote!(#[serde(crate = "::keystrata::schema::__private::serde")]),
        parse_quote!(#[schemars(crate = "::keystrata::schema::schemars")]),
    ];
    attributes.splice(0..0, derives);
    Ok(())
}

fn has_own_schema(attributes: &[Attribute]) -> bool {
    let replacements = ["with", "schema_with", "from", "try_from", "skip", "skip_deserializing"];
    ["serde", "schemars"].iter().any(|name| AttributeArguments::of(attributes, name).has(&replacements))
}

fn expand_fields(owner: &Owner<'_>, fields: &mut Fields) -> syn::Result<Vec<Expanded>> {
    // A `cfg` on one field of a tuple renumbers the others.
    if matches!(fields, Fields::Unnamed(_)) && fields.iter().any(|field| !field::conditions(&field.attrs).is_empty()) {
        return Ok(Vec::new());
    }
    fields.iter_mut().enumerate().map(|(index, field)| field::expand(owner, index, field)).collect()
}

fn expand_struct(definition: &mut ItemStruct) -> syn::Result<Vec<Expanded>> {
    let has_own_schema = has_own_schema(&definition.attrs);
    let field_count = definition.fields.len();
    let owner = Owner {
        name: &definition.ident,
        variant: None,
        key: None,
        conditions: Vec::new(),
        has_own_schema,
        field_count,
    };
    expand_fields(&owner, &mut definition.fields)
}

fn expand_enum(definition: &mut ItemEnum) -> syn::Result<Vec<Expanded>> {
    let serde = AttributeArguments::of(&definition.attrs, "serde");
    let mut expanded = Vec::new();
    for variant in &mut definition.variants {
        if let Some(attribute) = variant.attrs.iter().find(|attribute| attribute.path().is_ident("setting")) {
            let message = "`#[setting]` goes on a field, not on a variant; to make this variant the default, \
                           put `#[setting(default = …)]` on the field that holds the enum";
            return Err(syn::Error::new_spanned(attribute, message));
        }
        let own = AttributeArguments::of(&variant.attrs, "serde");
        let aliases = own.texts("alias");
        if !aliases.is_empty()
            && let Some(tag) = serde.text("tag")
        {
            let note = quote!(::keystrata::schema::__private::note_other_tags(#tag, &[#(#aliases),*]));
            variant.attrs.push(parse_quote!(#[schemars(transform = #note)]));
        }
        let key = match serde.text("content") {
            _ if serde.has(&["untagged"]) || own.has(&["untagged"]) => None,
            None if !serde.has(&["tag"]) => {
                Some(own.text("rename").unwrap_or_else(|| variant.ident.unraw().to_string()))
            }
            content => content,
        };
        let owner = Owner {
            name: &definition.ident,
            variant: Some(&variant.ident),
            key,
            conditions: field::conditions(&variant.attrs),
            has_own_schema: has_own_schema(&definition.attrs) || has_own_schema(&variant.attrs),
            field_count: variant.fields.len(),
        };
        expanded.extend(expand_fields(&owner, &mut variant.fields)?);
    }
    Ok(expanded)
}

#[cfg(test)]
mod tests {
    use syn::{Item, parse_quote};

    use super::{TypeOptions, expand};

    fn outcome(item: Item) -> Result<String, String> {
        expand(&TypeOptions::default(), item).map(|code| code.to_string()).map_err(|error| error.to_string())
    }

    #[test]
    fn an_attribute_on_a_variant_is_told_where_it_goes() {
        let on_variant = outcome(parse_quote!(
            enum Mode {
                #[setting(default = 1)]
                Fast,
            }
        ));
        assert!(on_variant.unwrap_err().contains("on the field that holds the enum"));
    }

    #[test]
    fn a_field_of_a_variant_cannot_name_a_variable() {
        let in_variant = outcome(parse_quote!(
            enum Mode {
                Fast {
                    #[setting(env = "RATE")]
                    rate: u8,
                },
            }
        ));
        assert!(in_variant.unwrap_err().starts_with("`env` needs a field with a path"));
    }

    #[test]
    fn a_field_of_a_variant_takes_attributes_that_need_no_path() {
        outcome(parse_quote!(
            enum Mode {
                Fast {
                    #[setting(default = 1, secret)]
                    rate: u8,
                },
            }
        ))
        .unwrap();
    }

    #[test]
    fn a_slip_in_the_attributes_is_named() {
        let on_type = outcome(parse_quote!(
            #[setting(static)]
            struct A {
                a: u8,
            }
        ));
        let plural = outcome(parse_quote!(
            struct A {
                #[settings(default = 1)]
                a: u8,
            }
        ));
        let twice = outcome(parse_quote!(
            #[derive(Debug, Deserialize)]
            struct A {
                a: u8,
            }
        ));
        for (outcome, advice) in [(on_type, "goes on a field"), (plural, "without the `s`"), (twice, "remove them")] {
            assert!(outcome.unwrap_err().contains(advice), "{advice}");
        }
    }

    #[test]
    fn serde_with_needs_a_schema_only_where_it_names_a_module() {
        let module = outcome(parse_quote!(
            struct A {
                #[serde(with = "hex::serde")]
                key: Vec<u8>,
            }
        ));
        assert!(module.unwrap_err().contains("#[schemars(with = \"String\")]"));
        outcome(parse_quote!(
            struct A {
                #[serde(with = "hex::serde")]
                #[schemars(with = "String")]
                key: Vec<u8>,
            }
        ))
        .unwrap();
        outcome(parse_quote!(
            struct A {
                #[serde(with = "remote::KeyDef")]
                key: Key,
            }
        ))
        .unwrap();
    }

    #[test]
    fn only_a_field_whose_schema_is_used_must_have_one() {
        let code = outcome(parse_quote!(
            struct A {
                a: Used,
                #[serde(skip)]
                b: Skipped,
                #[schemars(with = "String")]
                c: Named,
            }
        ))
        .unwrap();
        assert_eq!(code.matches("require_described").count(), 1);
        assert!(code.contains("require_described :: < Used >"), "{code}");
    }
}
