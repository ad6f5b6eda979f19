//! This module tells a document that sops has encrypted, by its content and whatever its name.

use std::borrow::Cow;
use std::collections::HashMap;

use keystrata_core::internal::text::decode;
use memchr::memmem;
use serde::de::IgnoredAny;

/// Each value that sops has encrypted starts with this text.
pub const VALUE_START: &str = "ENC[AES256_GCM,data:";

/// sops writes these formats. It keeps any other file in one value of JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SopsFormat {
    /// The document is YAML.
    Yaml,
    /// The document is JSON.
    Json,
    /// The document is dotenv.
    Dotenv,
    /// The document is INI.
    Ini,
}

/// Returns the text of `bytes`, if any value in it seems to be of sops. Most documents cost one quick search.
fn with_values(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let may_be_wide = bytes.iter().take(4).any(|byte| matches!(byte, 0 | 0xfe | 0xff));
    if !may_be_wide && memmem::find(bytes, VALUE_START.as_bytes()).is_none() {
        return None;
    }
    let text = decode(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), |(text, _)| text);
    if text.contains(VALUE_START) { Some(text) } else { None }
}

/// Tells whether any value in `bytes` seems to be of sops, with or without the metadata that opens it.
pub fn has_values(bytes: &[u8]) -> bool {
    with_values(bytes).is_some()
}

/// Returns the format of `bytes`, if they are a sops document.
pub fn format_of(bytes: &[u8]) -> Option<SopsFormat> {
    let text = with_values(bytes)?;
    let has_mac_after = |is_start: fn(&str) -> bool| {
        let is_mac = |line: &str| {
            let name_before = |at: usize| line[..at].trim_end_matches([' ', '"', '\'', ':', '=']);
            line.match_indices(VALUE_START).any(|(at, _)| name_before(at).ends_with("mac"))
        };
        text.lines().skip_while(|line| !is_start(line)).any(is_mac)
    };
    if text.trim_start().starts_with('{') {
        // A sops document that is no longer valid JSON is still recognized.
        let fields = serde_json::from_str::<HashMap<String, IgnoredAny>>(&text);
        let may_be = fields.map_or(true, |fields| fields.contains_key("sops"));
        if may_be && has_mac_after(|line| line.contains("\"sops\"")) { Some(SopsFormat::Json) } else { None }
    } else if has_mac_after(|line| line.starts_with("sops_mac=")) {
        Some(SopsFormat::Dotenv)
    } else if has_mac_after(|line| line.trim_end() == "[sops]") {
        Some(SopsFormat::Ini)
    } else if has_mac_after(|line| line.starts_with("sops:") || line.starts_with("\"sops\":")) {
        Some(SopsFormat::Yaml)
    } else {
        None
    }
}

/// Tells whether `bytes` are a sops document.
pub fn is_sops(bytes: &[u8]) -> bool {
    format_of(bytes).is_some()
}
