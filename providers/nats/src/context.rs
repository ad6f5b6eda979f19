//! The contexts that the `nats` command saves.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use keystrata_core::store_options::{Environment, StoreOptions};
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_io::files::{read, read_optional};
use serde_json::Value as Json;

const TEXTS: [(&str, &str); 5] = [
    ("url", "NATS_URL"),
    ("user", "NATS_USER"),
    ("password", "NATS_PASSWORD"),
    ("token", "NATS_TOKEN"),
    ("user_jwt", "NATS_JWT"),
];
const FILES: [(&str, &str); 5] =
    [("creds", "NATS_CREDS"), ("nkey", "NATS_NKEY"), ("cert", "NATS_CERT"), ("key", "NATS_KEY"), ("ca", "NATS_CA")];
const JETSTREAM: [(&str, &str); 2] = [("jetstream_domain", "domain"), ("jetstream_api_prefix", "api_prefix")];
const UNSUPPORTED: [&str; 3] = ["nsc", "socks_proxy", "windows_cert_store"];

struct SavedContext {
    file: PathBuf,
    fields: BTreeMap<String, Json>,
}

fn usage(message: String, remedy: impl Into<String>) -> Error {
    Error::new(ErrorKind::Usage, message).with_remedy(remedy)
}

/// Completes `options` from the context that the `nats` command would use. Variables that are set beat it.
pub(crate) fn apply_saved(endpoints: &str, options: &mut StoreOptions) -> Result<()> {
    let Some(context) = find(endpoints, &options.environment)? else { return Ok(()) };
    for (name, value) in context.apply(options)? {
        if options.environment.get(&name)?.is_none() {
            options.environment = options.environment.clone().with(&name, &value);
        }
    }
    Ok(())
}

/// The context that `NATS_CONTEXT` names or, if nothing says where the server is, the selected one.
fn find(endpoints: &str, environment: &Environment) -> Result<Option<SavedContext>> {
    let home = environment.get("HOME")?.map(|home| Path::new(home).join(".config"));
    let folder = environment.get("XDG_CONFIG_HOME")?.map(PathBuf::from).or(home).map(|folder| folder.join("nats"));
    let file_of = |name: &str| folder.clone().unwrap_or_default().join(format!("context/{name}.json"));
    if let Some(name) = environment.get("NATS_CONTEXT")? {
        let file = if name.ends_with(".json") { name.into() } else { file_of(name) };
        return SavedContext::read(file, "NATS_CONTEXT").map(Some);
    }
    if !endpoints.trim().is_empty() || environment.get("NATS_URL")?.is_some() {
        return Ok(None);
    }
    let Some(selection) = folder.as_ref().map(|folder| folder.join("context.txt")) else { return Ok(None) };
    let selected = read_optional(&selection, &Limits::default())?.unwrap_or_default();
    let name = String::from_utf8_lossy(selected.trim_ascii());
    if name.is_empty() {
        return Ok(None);
    }
    let context = SavedContext::read(file_of(&name), "the `nats` command's selection")?;
    let address = context.text("url").unwrap_or("localhost").trim_start_matches("nats://").trim_end_matches(":4222");
    // A script that has always written to this machine must not start writing elsewhere.
    if ["localhost", "127.0.0.1"].contains(&address) {
        return Ok(Some(context));
    }
    Err(usage(
        format!("no endpoint is given, and the `nats` command has the context `{name}` selected"),
        format!("set NATS_CONTEXT={name} to use it, or give an endpoint"),
    ))
}

impl SavedContext {
    fn read(file: PathBuf, chosen_by: &str) -> Result<Self> {
        let fields = read(&file, &Limits::default()).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let fault = if file.exists() { "cannot be read as a context" } else { "does not exist" };
        let unusable = format!("{chosen_by} names {}, which {fault}", file.display());
        Ok(Self { fields: fields.ok_or_else(|| usage(unusable, "correct or unset it"))?, file })
    }

    fn text(&self, field: &str) -> Option<&str> {
        self.fields.get(field)?.as_str().filter(|text| !text.is_empty())
    }

    /// Adds the parameters that `options` lacks, and returns the variables that the rest stands for.
    fn apply(&self, options: &mut StoreOptions) -> Result<Vec<(String, String)>> {
        if let Some(field) = UNSUPPORTED.into_iter().find(|field| self.text(field).is_some()) {
            let message = format!("the NATS context {} sets `{field}`, which is not supported", self.file.display());
            return Err(usage(message, "use a context that names the server and its credentials outright"));
        }
        let is_placed = JETSTREAM.iter().any(|(_, parameter)| options.parameters.contains_key(*parameter));
        let mut parameters = vec![("inbox_prefix", "inbox_prefix")];
        if !is_placed {
            parameters.extend(JETSTREAM);
        }
        let is_tls_first = self.fields.get("tls_first").is_some_and(|flag| *flag == true);
        let given = parameters.into_iter().filter_map(|(field, parameter)| Some((parameter, self.text(field)?)));
        for (parameter, value) in given {
            options.parameters.entry(parameter.to_owned()).or_insert_with(|| value.to_owned());
        }
        if is_tls_first {
            options.parameters.entry("tls_first".to_owned()).or_insert_with(|| "true".to_owned());
        }
        let home = options.environment.get("HOME")?;
        let expanded = |path: &str| match (["~/", "$HOME/"].iter().find_map(|start| path.strip_prefix(start)), home) {
            (Some(rest), Some(home)) => format!("{home}/{rest}"),
            _ => path.to_owned(),
        };
        let texts = TEXTS.iter().filter_map(|(field, name)| Some((name.to_string(), self.text(field)?.to_owned())));
        let files = FILES.iter().filter_map(|(field, name)| Some((name.to_string(), expanded(self.text(field)?))));
        Ok(texts.chain(files).collect())
    }
}
