//! Turns `#[setting(…)]` on a field into `serde` and `schemars` attributes.

use proc_macro2::{TokenStream, TokenTree};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::spanned::Spanned;
use syn::{Attribute, ExprPath, Field, Ident, Index, LitChar, LitStr, Member, Token, Type, parse_quote};

use crate::serde_as::is_serde_as;
use crate::serde_attributes::AttributeArguments;

pub(crate) struct Expanded {
    pub(crate) default_function: Option<TokenStream>,
    /// The code that validates the field, if its type has validation.
    pub(crate) visit: TokenStream,
}

#[derive(Default)]
struct FieldOptions {
    default: Option<TokenStream>,
    is_flattened: bool,
    has_static_fields: bool,
    is_secret: bool,
    has_own_flag: bool,
    variables: Vec<LitStr>,
    aliases: Vec<LitStr>,
    /// Schema keywords, as `"x-name" = value`.
    keywords: Vec<TokenStream>,
    /// An argument that makes sense only for a field with a path.
    needs_path: Option<Ident>,
}

impl FieldOptions {
    fn parse(&mut self, input: ParseStream<'_>) -> syn::Result<()> {
        while !input.is_empty() {
            let name = Ident::parse_any(input)?;
            if matches!(name.to_string().as_str(), "default" | "long" | "short" | "env" | "alias") {
                input.parse::<Token![=]>()?;
            }
            match name.to_string().as_str() {
                "default" => self.default = Some(until_comma(input)?),
                "env" => self.variables.push(input.parse()?),
                "alias" => self.aliases.push(input.parse()?),
                "long" => self.keyword("x-flag", input.parse::<LitStr>()?),
                "short" => self.keyword("x-short", input.parse::<LitChar>()?),
                "no_flag" => self.keyword("x-flag", false),
                "secret" => self.keyword("x-secret", true),
                "static" if self.is_flattened => self.has_static_fields = true,
                "static" => self.keyword("x-static", true),
                _ => {
                    return Err(syn::Error::new(
                        name.span(),
                        "expected `default`, `long`, `short`, `no_flag`, `env`, `alias`, `secret` or `static`",
                    ));
                }
            }
            self.is_secret |= name == "secret";
            self.has_own_flag |= name == "long" || name == "no_flag";
            if !["default", "secret", "static", "alias"].contains(&name.to_string().as_str()) {
                self.needs_path = Some(name);
            }
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        Ok(())
    }

    fn keyword(&mut self, name: &str, value: impl ToTokens) {
        self.keywords.push(quote!(#name = #value));
    }
}

fn until_comma(input: ParseStream<'_>) -> syn::Result<TokenStream> {
    let mut tokens = TokenStream::new();
    while !input.is_empty() && !input.peek(Token![,]) {
        tokens.extend([input.parse::<TokenTree>()?]);
    }
    Ok(tokens)
}

/// The struct or variant that a field is in.
pub(crate) struct Owner<'a> {
    pub(crate) name: &'a Ident,
    pub(crate) variant: Option<&'a Ident>,
    /// The key beneath which the owner's fields are written, if there is one.
    pub(crate) key: Option<String>,
    /// The `cfg` attributes of the variant.
    pub(crate) conditions: Vec<Attribute>,
    /// Whether the owner has a schema that is not made from its fields.
    pub(crate) has_own_schema: bool,
    pub(crate) field_count: usize,
}

pub(crate) fn conditions(attributes: &[Attribute]) -> Vec<Attribute> {
    attributes.iter().filter(|attribute| attribute.path().is_ident("cfg")).cloned().collect()
}

fn options(owner: &Owner<'_>, field: &mut Field) -> syn::Result<FieldOptions> {
    if let Some(attribute) = field.attrs.iter().find(|attribute| attribute.path().is_ident("settings")) {
        return Err(syn::Error::new_spanned(attribute, "on a field it is `#[setting(…)]`, without the `s`"));
    }
    let is_flattened = AttributeArguments::of(&field.attrs, "serde").has(&["flatten"]);
    let mut options = FieldOptions { is_flattened, ..FieldOptions::default() };
    for attribute in field.attrs.extract_if(.., |attribute| attribute.path().is_ident("setting")).collect::<Vec<_>>() {
        attribute.parse_args_with(|input: ParseStream<'_>| options.parse(input))?;
    }
    if let Some(name) = &options.needs_path
        && (owner.variant.is_some() || field.ident.is_none())
    {
        let message = format!(
            "`{name}` needs a field with a path of its own, which one in an enum variant or a tuple lacks; \
             put it on the field that holds this type. Only `default`, `secret`, `static` and `alias` work here"
        );
        return Err(syn::Error::new(name.span(), message));
    }
    if let Some(alias) = options.aliases.first()
        && field.ident.is_none()
    {
        return Err(syn::Error::new(
            alias.span(),
            "`alias` needs a field with a name; put it on the field that holds this type",
        ));
    }
    Ok(options)
}

/// Refuses a module in `serde(with)` that has no schema. Schemars would take it for a type, and report no such type.
fn check_with(serde: &AttributeArguments, schemars: &AttributeArguments) -> syn::Result<()> {
    let is_module =
        |path: &&LitStr| path.value().rsplit("::").next().is_some_and(|name| name.starts_with(char::is_lowercase));
    if schemars.has(&["with", "schema_with"]) {
        return Ok(());
    }
    match serde.texts("with").iter().find(is_module) {
        Some(path) => Err(syn::Error::new(
            path.span(),
            "a field with `serde(with)` must say how it is written: add `#[schemars(with = \"String\")]`, or the type that fits. \
             `Duration` and `SystemTime` read from text without it",
        )),
        None => Ok(()),
    }
}

pub(crate) fn expand(owner: &Owner<'_>, index: usize, field: &mut Field) -> syn::Result<Expanded> {
    let mut options = options(owner, field)?;
    let serde = AttributeArguments::of(&field.attrs, "serde");
    let schemars = AttributeArguments::of(&field.attrs, "schemars");
    let skips = ["skip", "skip_deserializing"];
    let is_described = !(owner.has_own_schema || serde.has(&skips) || schemars.has(&skips));
    if is_described {
        check_with(&serde, &schemars)?;
    }
    let member = field.ident.clone().map_or_else(|| Member::from(index), Member::from);
    let kind = field.ty.clone();
    let name = field.ident.as_ref().map_or_else(|| index.to_string(), |name| name.unraw().to_string());
    if schemars.has(&["with", "schema_with"]) && names_secret_type(kind.to_token_stream()) && !options.is_secret {
        options.keyword("x-secret", true);
        // The field keeps the flag that it would have had if it were not secret.
        if !options.has_own_flag {
            options.keyword("x-flag", true);
        }
    }
    if field.attrs.iter().any(is_serde_as) && is_described && !schemars.has(&["with", "schema_with"]) {
        let own_type = LitStr::new(&kind.to_token_stream().to_string(), kind.span());
        field.attrs.push(parse_quote!(#[schemars(with = #own_type)]));
    }
    let conditions = [owner.conditions.clone(), conditions(&field.attrs)].concat();
    let lists = [
        ("x-env", options.variables.clone()),
        ("x-aliases", options.aliases.clone()),
        ("x-names", serde.texts("alias")),
    ];
    for (keyword, names) in lists.into_iter().filter(|(_, names)| !names.is_empty()) {
        options.keyword(keyword, quote!([#(#names),*]));
    }
    let reader = serde.texts("deserialize_with").pop().map(|function| function.parse::<ExprPath>()).transpose()?;
    let module = serde.texts("with").pop().map(|module| module.parse::<ExprPath>()).transpose()?;
    let mut notes = Vec::new();
    if reader.is_some() || module.is_some() {
        notes.push(quote!(note_own_code));
    }
    if reader.is_some() && !serde.has(&["serialize_with"]) {
        notes.push(quote!(note_one_way));
    }
    if field.ident.is_some() && !serde.has(&["flatten"]) {
        notes.push(quote!(note_named));
    }
    if options.has_static_fields {
        notes.push(quote!(note_static_fields));
    }
    // Serde needs the default too, for a struct within a list, where no layer can supply it.
    let default_function = options.default.take().map(|default| {
        let variant = owner.variant.map_or_else(String::new, |variant| format!("{}_", variant.unraw()));
        let function = format_ident!("__keystrata_default_{variant}{name}");
        let path = format!("{}::{function}", owner.name);
        let described = format!("{}::{name}", owner.name);
        field.attrs.push(parse_quote!(#[serde(default = #path)]));
        options.keyword("default", &default);
        notes.push(quote!(note_written));
        let written = quote!(::keystrata::schema::__private::json!(#default));
        let reader = reader.map(|function| quote!(#function)).or(module.map(|module| quote!(#module::deserialize)));
        let body = match reader {
            None => quote!(::keystrata::schema::__private::default_of(#described, #written)),
            Some(reader) => quote! {
                struct __Written(#kind);
                impl<'de> ::keystrata::schema::__private::serde::Deserialize<'de> for __Written {
                    fn deserialize<__D>(__input: __D) -> ::core::result::Result<Self, __D::Error>
                    where
                        __D: ::keystrata::schema::__private::serde::Deserializer<'de>,
                    {
                        #reader(__input).map(Self)
                    }
                }
                ::keystrata::schema::__private::default_of::<__Written>(#described, #written).0
            },
        };
        quote! {
            #(#conditions)*
            #[allow(non_snake_case)]
            fn #function() -> #kind {
                #body
            }
        }
    });
    if !notes.is_empty() {
        field.attrs.push(parse_quote!(#[schemars(#(transform = ::keystrata::schema::__private::#notes),*)]));
    }
    let keywords = &options.keywords;
    if !keywords.is_empty() {
        field.attrs.push(parse_quote!(#[schemars(extend(#(#keywords),*))]));
    }
    let is_inline = serde.has(&["flatten"]) || (field.ident.is_none() && owner.field_count == 1);
    let mut keys = Vec::from_iter(owner.key.clone());
    if !is_inline {
        keys.push(serde.text("rename").unwrap_or(name));
    }
    let variant = owner.variant.into_iter();
    let needs_schema = is_described && !serde.has(&["with"]) && !schemars.has(&["with", "schema_with"]);
    let check = if needs_schema {
        quote_spanned!(kind.span()=> ::keystrata::schema::__private::require_described::<#kind>();)
    } else {
        TokenStream::new()
    };
    let visits = visits(&kind, &quote!(field), &keys);
    let visit = quote! {
        #(#conditions)*
        if let Self #(::#variant)* { #member: field, .. } = self {
            #check
            #visits
        }
    };
    Ok(Expanded { default_function, visit })
}

/// Whether a type is, or holds, our `Secret` or one of the `secrecy` crate's.
fn names_secret_type(kind: TokenStream) -> bool {
    kind.into_iter().any(|token| match token {
        TokenTree::Ident(name) => ["Secret", "SecretBox", "SecretSlice", "SecretString"].iter().any(|it| name == it),
        TokenTree::Group(group) => names_secret_type(group.stream()),
        _ => false,
    })
}

/// Validates what `value` refers to, at `keys`. A tuple is taken apart, since only some of it may have validation.
fn visits(kind: &Type, value: &TokenStream, keys: &[String]) -> TokenStream {
    let Type::Tuple(tuple) = kind else {
        return quote!((&::keystrata::schema::__private::Probe(#value)).visit(&mut (*report) #(.within(#keys))*););
    };
    let visit = |(position, element): (usize, &Type)| {
        let index = Index::from(position);
        visits(element, &quote!(&(#value).#index), &[keys, &[position.to_string()]].concat())
    };
    tuple.elems.iter().enumerate().map(visit).collect()
}
