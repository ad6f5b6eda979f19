//! The project file, which gives the flags that a team would otherwise type each time.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use clap::Args;
use keystrata::source::Document;
use keystrata::{Case, Config, Error, ErrorKind, Limits, Result};
use keystrata_io::files::io_error;
use serde::{Deserialize, Serialize};

use crate::backends::is_folder;
use crate::input::variable;
use crate::output::{note, usage};
use crate::private::{anyone_may_write, is_ours};

pub(crate) const FILE_NAME: &str = ".keystrata.toml";

#[derive(Args)]
#[command(next_help_heading = "Project")]
pub(crate) struct ProjectFlags {
    /// The context of .keystrata.toml to use [default: KEYSTRATA_CONTEXT, then the file's own choice]
    #[arg(long, global = true, value_name = "NAME")]
    pub(crate) context: Option<String>,
    /// Do not look for .keystrata.toml
    #[arg(long, global = true, conflicts_with = "context", hide_short_help = true)]
    no_project: bool,
}

/// The keyrings to encrypt to, by the prefix of the stored key.
pub(crate) type Readers = BTreeMap<String, Vec<PathBuf>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ProjectFile {
    context: Option<String>,
    same_readers: bool,
    pub(crate) contexts: BTreeMap<String, ProjectContext>,
    readers: Readers,
}

/// One store, and the keys that go with it. Each field is a flag.
#[derive(Clone, Default, Deserialize, Serialize)]
// Errors name a context by the word that the file uses, and not by this type's name.
#[serde(default, deny_unknown_fields, expecting = "struct Context")]
pub(crate) struct ProjectContext {
    pub(crate) backend: Option<String>,
    pub(crate) endpoint: Option<String>,
    pub(crate) bucket: Option<String>,
    pub(crate) user: Option<String>,
    pub(crate) tls_ca: Option<PathBuf>,
    pub(crate) tls_cert: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
    pub(crate) tls_server_name: Option<String>,
    pub(crate) keyring: Option<PathBuf>,
    pub(crate) secret_keyring: Option<PathBuf>,
    pub(crate) trusted_signers: Option<PathBuf>,
    pub(crate) sign_with: Option<PathBuf>,
    pub(crate) schema: Option<PathBuf>,
    pub(crate) remote: Vec<String>,
    pub(crate) secure_remote: Vec<String>,
    pub(crate) same_readers: Option<bool>,
    pub(crate) params: BTreeMap<String, String>,
    pub(crate) readers: Readers,
}

impl ProjectFlags {
    /// The chosen context of the nearest project file, with absolute paths. It is empty if there is no file.
    pub(crate) fn context(&self) -> Result<ProjectContext> {
        if self.no_project {
            return Ok(ProjectContext::default());
        }
        let name = self.context.clone().or_else(|| variable("KEYSTRATA_CONTEXT"));
        let Some(file) = find() else {
            if name.is_some() {
                let message = format!("a context is named, but no {FILE_NAME} applies here");
                return Err(usage(message, "make one with `keystrata init`"));
            }
            return Ok(ProjectContext::default());
        };
        let folder = file.parent().unwrap_or(&file);
        let chosen = read(&file)?.choose(name).map_err(|error| error.in_source(file.display()))?;
        Ok(chosen.anchored_in(folder))
    }
}

/// Finds the nearest project file, unless someone else owns it or anyone may write to it. Whoever can
/// write the file chooses where secrets go, and who can read them.
fn find() -> Option<PathBuf> {
    let here = std::env::current_dir().ok()?;
    let (file, link) = here
        .ancestors()
        .map(|folder| folder.join(FILE_NAME))
        .find_map(|file| file.symlink_metadata().ok().map(|link| (file, link)))?;
    let why = match file.metadata() {
        _ if !is_ours(&link) => "someone else owns it",
        Ok(target) if !is_ours(&target) => "someone else owns it",
        Ok(target) if anyone_may_write(&target) => "anyone may write to it",
        _ => return Some(file),
    };
    note(format_args!(
        "notice: {} is not obeyed, since {why}; make it yours alone, or give --no-project",
        file.display()
    ));
    None
}

pub(crate) fn read(file: &Path) -> Result<ProjectFile> {
    let bytes = crate::input::read(file, &Limits::default())?;
    let text = std::str::from_utf8(&bytes).map_err(|error| io_error(file, &std::io::Error::other(error)))?;
    parse(file, text)
}

pub(crate) fn parse(file: &Path, text: &str) -> Result<ProjectFile> {
    let document = Document::new(&file.display().to_string(), text).format("toml");
    let config = Config::builder().case(Case::Sensitive).add_source(document).load_blocking()?;
    let contents: ProjectFile = config.get("").map_err(|error| error.in_source(file.display()))?;
    let mut readers = contents.contexts.values().flat_map(|context| &context.readers).chain(&contents.readers);
    if let Some((prefix, _)) = readers.find(|(prefix, files)| prefix.contains(['*', '?']) || files.is_empty()) {
        let error = Error::new(ErrorKind::Invalid, "`readers` takes a plain prefix, and at least one keyring for it");
        return Err(error
            .in_source(file.display())
            .at_key(prefix)
            .with_remedy("write it as `\"/app/\" = [\"team.pub\"]`"));
    }
    let has_credentials = |context: &ProjectContext| {
        !context.backend.as_deref().is_some_and(is_folder)
            && context.endpoint.as_ref().is_some_and(|endpoint| endpoint.contains('@'))
    };
    let is_key = |(_, leaf): &(_, &keystrata::Value)| leaf.to_string().contains("-----BEGIN");
    let holds_secret = |key: String, what: &str| {
        Error::new(ErrorKind::Invalid, format!("it has {what}, and a project file holds no secret"))
            .in_source(file.display())
            .at_key(key)
            .with_remedy("name a file, or give credentials by the store's own variables")
    };
    if let Some((name, _)) = contents.contexts.iter().find(|(_, context)| has_credentials(context)) {
        return Err(holds_secret(format!("contexts.{name}.endpoint"), "credentials"));
    }
    if let Some((path, _)) = config.snapshot().root().leaves().into_iter().find(is_key) {
        return Err(holds_secret(path.to_string(), "a key's own text"));
    }
    Ok(contents)
}

impl ProjectFile {
    fn choose(mut self, name: Option<String>) -> Result<ProjectContext> {
        let known = self.contexts.keys().cloned().collect::<Vec<_>>().join(", ");
        let mut context = match name.or(self.context) {
            Some(name) => self
                .contexts
                .remove(&name)
                .ok_or_else(|| usage("it has no context of that name", &format!("use one of: {known}")))?,
            None if self.contexts.len() > 1 => {
                return Err(usage(
                    "it has several contexts, and chooses none",
                    &format!("give --context with one of: {known}"),
                ));
            }
            None => self.contexts.into_values().next().unwrap_or_default(),
        };
        context.same_readers.get_or_insert(self.same_readers);
        self.readers.append(&mut context.readers);
        Ok(ProjectContext { readers: self.readers, ..context })
    }
}

impl ProjectContext {
    fn anchored_in(mut self, folder: &Path) -> Self {
        let whole = |path: &Path| match path.strip_prefix("~").ok().zip(std::env::home_dir()) {
            Some((rest, home)) => home.join(rest),
            None => folder.join(path),
        };
        self.keyring.get_or_insert(".pubring.gpg".into());
        self.secret_keyring.get_or_insert(".secring.gpg".into());
        let tls = [&mut self.tls_ca, &mut self.tls_cert, &mut self.tls_key];
        let others = [
            &mut self.keyring,
            &mut self.secret_keyring,
            &mut self.trusted_signers,
            &mut self.sign_with,
            &mut self.schema,
        ];
        for path in tls.into_iter().chain(others).flatten().chain(self.readers.values_mut().flatten()) {
            *path = whole(path);
        }
        if self.backend.as_deref().is_some_and(is_folder)
            && let Some(endpoint) = &mut self.endpoint
        {
            *endpoint = whole(Path::new(endpoint)).display().to_string();
        }
        self
    }
}
