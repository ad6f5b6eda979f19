//! Docs from a declaration: a JSON Schema, a Markdown reference and the list of variables.

use serde_json::Value as Json;

use super::applicable::without_null;
use super::conform::DURATION_FORMAT;
use super::{Declaration, Field};

/// A schema's type, in words.
pub(super) fn kind_of(schema: &Json) -> String {
    let schema = without_null(schema);
    let listed = schema["enum"].as_array().into_iter().flatten();
    let described =
        schema["oneOf"].as_array().into_iter().flatten().flat_map(|variant| {
            variant.get("const").into_iter().chain(variant["enum"].as_array().into_iter().flatten())
        });
    let names: Vec<&str> = listed.chain(described).filter_map(Json::as_str).collect();
    let kind = schema["type"].as_str().or_else(|| schema["type"][0].as_str()).unwrap_or("any");
    match (kind, schema["format"].as_str()) {
        _ if !names.is_empty() => format!("one of {}", names.join(", ")),
        (_, Some(DURATION_FORMAT)) => "duration".into(),
        (_, Some("byte-size")) => "size in bytes".into(),
        ("string", Some(format)) => format.trim_start_matches("rust-").into(),
        ("array", _) => format!("list of {}", kind_of(&schema["items"])),
        ("object", _) if schema["additionalProperties"].is_object() => {
            format!("map of {}", kind_of(&schema["additionalProperties"]))
        }
        ("object", _) => "map".into(),
        ("integer" | "number", _) => match (schema.get("minimum"), schema.get("maximum")) {
            (Some(least), Some(most)) => format!("{kind} from {least} to {most}"),
            (Some(least), None) => format!("{kind}, at least {least}"),
            (None, Some(most)) => format!("{kind}, at most {most}"),
            (None, None) => kind.into(),
        },
        _ => kind.into(),
    }
}

impl Field {
    /// The first paragraph of the field's help, as one line.
    pub(crate) fn summary(&self) -> String {
        self.help.split("\n\n").next().unwrap_or_default().split_whitespace().collect::<Vec<_>>().join(" ")
    }

    pub(super) fn notes(&self) -> Vec<&'static str> {
        let notes = [
            (self.is_required, "Required."),
            (self.is_secret, "Secret."),
            (self.is_static, "A change needs a restart."),
        ];
        notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note).collect()
    }
}

impl Declaration {
    /// A JSON Schema (2020-12) of the whole configuration. Secret defaults are left out.
    pub fn json_schema(&self) -> String {
        let mut root = self.root.clone();
        for field in self.fields.iter().filter(|field| field.is_secret) {
            drop_defaults(&mut root, &field.path.segments().collect::<Vec<_>>());
        }
        format!("{root:#}\n")
    }

    /// A line for each variable, with its help and default.
    pub fn variable_list(&self) -> String {
        let rows: Vec<(&String, &Field)> =
            self.fields.iter().flat_map(|field| field.variables.iter().map(move |name| (name, field))).collect();
        let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        let row = |(name, field): &(&String, &Field)| {
            let default = field.default_text().map(|default| format!("[default: {default}]"));
            let words: Vec<String> = [field.summary()]
                .into_iter()
                .chain(field.notes().into_iter().map(str::to_owned))
                .chain(default)
                .collect();
            format!("{name:width$}  {}", words.join(" ").trim()).trim_end().to_owned() + "\n"
        };
        rows.iter().map(row).collect()
    }

    /// A reference in Markdown, with a table for each top-level section.
    pub fn markdown(&self) -> String {
        let mut out = "# Configuration\n".to_owned();
        let group = |field: &Field| {
            if field.path.segments().len() > 1 { field.path.segments().take(1).collect() } else { String::new() }
        };
        let mut groups = vec![String::new()];
        for name in self.fields.iter().map(group) {
            if !groups.contains(&name) {
                groups.push(name);
            }
        }
        for name in groups.iter().filter(|name| self.fields.iter().any(|field| group(field) == **name)) {
            if !name.is_empty() {
                out += &format!("\n## `{name}`\n");
                out.extend(
                    self.root["properties"][name]["description"]
                        .as_str()
                        .map(|description| format!("\n{description}\n")),
                );
            }
            out +=
                "\n| key | type | default | variable | flag | description |\n| --- | --- | --- | --- | --- | --- |\n";
            out.extend(self.fields.iter().filter(|field| group(field) == *name).map(markdown_row));
        }
        out
    }
}

fn markdown_row(field: &Field) -> String {
    let code = |names: Vec<String>| names.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ");
    let flags = field
        .flag
        .iter()
        .flat_map(|long| field.short.map(|letter| format!("-{letter}")).into_iter().chain([format!("--{long}")]));
    let aliases =
        if field.aliases.is_empty() { None } else { Some(format!("Formerly {}.", code(field.aliases.clone()))) };
    let description: Vec<&str> = field.help.split_whitespace().chain(field.notes()).chain(aliases.as_deref()).collect();
    let cells = [
        code(vec![field.path.to_string()]),
        field.kind.clone(),
        code(field.default_text().into_iter().collect()),
        code(field.variables.clone()),
        code(flags.collect()),
        description.join(" "),
    ];
    format!("| {} |\n", cells.map(|cell| cell.replace('|', "\\|")).join(" | "))
}

/// Drops the default of the field at `path`, and its part in the default of each struct around it.
fn drop_defaults(schema: &mut Json, path: &[&str]) {
    let Some((last, parents)) = path.split_last() else {
        if let Some(keywords) = schema.as_object_mut() {
            keywords.shift_remove("default");
        }
        return;
    };
    let holder =
        schema.get_mut("default").and_then(|default| parents.iter().try_fold(default, |json, key| json.get_mut(key)));
    if let Some(default) = holder.and_then(Json::as_object_mut) {
        default.shift_remove(*last);
    }
    let pointer = format!("/properties/{}", path[0].replace('~', "~0").replace('/', "~1"));
    for pointer in [pointer.clone(), format!("/anyOf/0{pointer}")] {
        if let Some(child) = schema.pointer_mut(&pointer) {
            drop_defaults(child, &path[1..]);
        }
    }
}
