//! The flags that say what a merged configuration is made of.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{ArgMatches, Args};
use keystrata::format::Formats;
use keystrata::schema::Schema;
use keystrata::source::{
    Document, Env, File, FirstOf, Flag, FlagState, Flags, Interpolation, Remote, Search, Source, Startup,
};
use keystrata::{Case, Config, ConfigBuilder, Level, Result, Value};
use keystrata_io::files::io_error;

use crate::input::{OWN_CREDENTIALS, assignment, duration};
use crate::invocation::Invocation;
use crate::output::usage;
use crate::project::ProjectContext;
use crate::quoting::format_name;

#[derive(Args)]
#[command(next_help_heading = "Layers")]
pub(crate) struct LayerFlags {
    /// A plain key in the store, or a tree if it ends in `/`
    #[arg(long, value_name = "PATH")]
    remote: Vec<String>,
    /// An encrypted key or tree in the store
    #[arg(long, value_name = "PATH")]
    secure_remote: Vec<String>,
    /// A file, a conf.d folder, or `-` for stdin
    #[arg(long, value_name = "FILE")]
    file: Vec<PathBuf>,
    /// A file or folder that may be absent
    #[arg(long, value_name = "FILE")]
    optional_file: Vec<PathBuf>,
    /// A file that OpenPGP, age or sops has encrypted, or `-` for stdin
    #[arg(long, value_name = "FILE")]
    secure_file: Vec<PathBuf>,
    /// The first NAME.EXTENSION in the search paths, then the working, XDG and system folders
    #[arg(long, value_name = "NAME")]
    search: Vec<String>,
    /// A folder to search first
    #[arg(long, value_name = "DIR", requires = "search", hide_short_help = true)]
    search_path: Vec<String>,
    /// Lay app.NAME.yaml over app.yaml, and take the documents within a text that name this profile
    #[arg(long, value_name = "NAME")]
    profile: Vec<String>,
    /// Read the folders within a conf.d folder too
    #[arg(long, hide_short_help = true)]
    recursive: bool,
    /// The variables that start with this and `_`
    #[arg(long, value_name = "PREFIX")]
    env_prefix: Vec<String>,
    /// Also take those variables from this .env file
    #[arg(long, value_name = "FILE", requires = "env_prefix", hide_short_help = true)]
    env_file: Vec<PathBuf>,
    /// Give a path the first of these variables that is set
    #[arg(long, value_name = "PATH=NAME,…", value_parser = assignment, hide_short_help = true)]
    env_bind: Vec<(String, String)>,
    /// Take an empty variable as empty text, not as unset
    #[arg(long, hide_short_help = true)]
    env_allow_empty: bool,
    /// Read NAME, as a secret, from the file that NAME_FILE names
    #[arg(long, hide_short_help = true)]
    env_secret_files: bool,
    /// A value that beats every other layer
    #[arg(long, value_name = "PATH=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
    /// A value that every other layer beats
    #[arg(long, value_name = "PATH=VALUE", value_parser = assignment, hide_short_help = true)]
    default: Vec<(String, String)>,
    /// Let an old path stand for a new one
    #[arg(long, value_name = "OLD=NEW", value_parser = assignment, hide_short_help = true)]
    alias: Vec<(String, String)>,
    /// The format of the sources that have no known extension, or of all if each has one
    #[arg(long, value_name = "FORMAT", value_parser = format_name)]
    format: Option<String>,
    /// Resolve ${other.key} and ${VARIABLE}
    #[arg(long)]
    interpolate: bool,
    /// Also resolve ${file://…}, which lets whoever writes a source read this host's files
    #[arg(long, hide_short_help = true)]
    interpolate_files: bool,
    /// Also resolve ${https://…}, which lets whoever writes a source make requests from this host
    #[arg(long, hide_short_help = true)]
    interpolate_urls: bool,
    /// Resolve only ${other.key}, for sources whose writers must not see this host's variables
    #[arg(long, hide_short_help = true)]
    interpolate_without_env: bool,
    /// Check against this JSON Schema, and reject what does not satisfy it
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    /// Read the store at this interval, in place of its own watch
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    poll: Option<Duration>,
    /// Report a source stale after this long without proof [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = duration, hide_short_help = true)]
    stale_after: Option<Duration>,
    /// Keep what was last accepted here, and start from it when the store is unreachable
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// The secret keyring that encrypts what is cached from Vault, which is not cached otherwise
    #[arg(long, value_name = "FILE", requires = "cache_dir", hide_short_help = true)]
    cache_keyring: Option<PathBuf>,
    /// With --trusted-signers, reject a value that is older than one already accepted; --cache-dir remembers that
    #[arg(long)]
    reject_replays: bool,
    /// Start without a remote source that is missing or unreachable
    #[arg(long, conflicts_with = "wait")]
    optional: bool,
    /// Keep trying for this long when a remote source is missing or unreachable
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    wait: Option<Duration>,
    /// Use only the first remote source that answers, and merge none
    #[arg(long, hide_short_help = true)]
    first_that_answers: bool,
    /// Let an encrypted tree hold plain leaves too
    #[arg(long, hide_short_help = true)]
    allow_plaintext: bool,
    /// Read each leaf of a tree as text, whatever its extension
    #[arg(long, hide_short_help = true)]
    leaves_as_text: bool,
    /// Tell keys apart by letter case
    #[arg(long, hide_short_help = true)]
    case_sensitive: bool,
    /// What separates the segments of a path
    #[arg(long, value_name = "TEXT", default_value = ".", hide_short_help = true)]
    delimiter: String,
}

/// Applies the options that every source of documents takes.
macro_rules! with_document_options {
    ($flags:expr, $source:expr, $name:expr) => {{
        let mut source = $source;
        if let Some(format) = $flags.format_for($name) {
            source = source.format(format);
        }
        for profile in &$flags.profile {
            source = source.profile(profile);
        }
        if let Some(interpolation) = $flags.interpolation() {
            source = source.interpolate(interpolation);
        }
        source
    }};
}

/// Pairs each value of a repeatable flag with its place on the command line.
fn positioned<'a, T>(
    matches: &'a ArgMatches,
    id: &str,
    values: &'a [T],
) -> impl Iterator<Item = (usize, &'a T)> + use<'a, T> {
    matches.indices_of(id).into_iter().flatten().zip(values)
}

fn in_order<T>(mut items: Vec<(usize, T)>) -> Vec<T> {
    items.sort_by_key(|(position, _)| *position);
    items.into_iter().map(|(_, item)| item).collect()
}

impl LayerFlags {
    pub(crate) fn builder(&self, invocation: &Invocation<'_>) -> Result<ConfigBuilder> {
        let secure_remotes = self.secure_remote.len()
            + self.project_with_remotes(invocation).map_or(0, |context| context.secure_remote.len());
        if invocation.keys.trusted.as_ref().is_some_and(|trusted| trusted.is_flag())
            && secure_remotes + self.secure_file.len() == 0
        {
            return Err(usage("--trusted-signers has nothing to check", "read the key with --secure-remote"));
        }
        if self.reject_replays && secure_remotes == 0 {
            return Err(usage("--reject-replays has nothing to check", "read the key with --secure-remote"));
        }
        // The library lets a .env file be absent, but one that the user named must exist.
        for file in &self.env_file {
            std::fs::metadata(file).map_err(|error| io_error(file, &error))?;
        }
        let sources: Vec<Source> = self
            .remotes(invocation)?
            .into_iter()
            .chain(self.files(invocation)?)
            .chain(self.environments())
            .chain(self.assignments())
            .collect();
        if sources.is_empty() {
            return Err(usage("no layer is given", "give --file, --remote, --secure-remote, --env-prefix or --set"));
        }
        let case = if self.case_sensitive { Case::Sensitive } else { Case::Insensitive };
        // Neither a prefix nor `${…}` may reach the command's own credentials.
        let variables = std::env::vars_os().filter(|(name, _)| !OWN_CREDENTIALS.iter().any(|own| name == own));
        let mut builder = Config::builder().environment(variables.collect()).limits(invocation.store.limits());
        builder = builder.case(case).delimiter(&self.delimiter);
        for (old, new) in &self.alias {
            builder = builder.alias(old, new);
        }
        if let Some(folder) = &self.cache_dir {
            builder = builder.cache_dir(folder);
        }
        if let Some(file) = invocation.schema(self.schema.as_ref()) {
            builder = builder.schema(Schema::from_file(file)?);
        }
        for source in sources {
            builder = builder.add_source(source);
        }
        Ok(builder)
    }

    fn format_for(&self, name: &str) -> Option<&str> {
        let has_extension = |name: &str| Formats::default().implied_by(name).is_some();
        let files = [&self.file, &self.optional_file, &self.secure_file]
            .into_iter()
            .flatten()
            .map(|file| file.to_string_lossy().into_owned());
        let all_have_one =
            self.remote.iter().chain(&self.secure_remote).cloned().chain(files).all(|name| has_extension(&name));
        if all_have_one || !has_extension(name) { self.format.as_deref() } else { None }
    }

    fn interpolation(&self) -> Option<Interpolation> {
        let is_on = self.interpolate || self.interpolate_files || self.interpolate_urls || self.interpolate_without_env;
        if !is_on {
            return None;
        }
        let mut interpolation = Interpolation::new();
        if self.interpolate_without_env {
            interpolation = interpolation.without_env();
        }
        if self.interpolate_files {
            interpolation = interpolation.allow_files();
        }
        Some(if self.interpolate_urls { interpolation.allow_urls() } else { interpolation })
    }

    /// The project's keys stand in unless a key or file is named.
    fn project_with_remotes<'a>(&self, invocation: &'a Invocation<'_>) -> Option<&'a ProjectContext> {
        let names_no_key = self.remote.is_empty() && self.secure_remote.is_empty();
        let names_no_file = self.file.is_empty()
            && self.optional_file.is_empty()
            && self.secure_file.is_empty()
            && self.search.is_empty();
        if names_no_key && names_no_file { Some(&invocation.context) } else { None }
    }

    fn remotes(&self, invocation: &Invocation<'_>) -> Result<Vec<Source>> {
        let plain: Vec<_>;
        let secure: Vec<_>;
        if let Some(context) = self.project_with_remotes(invocation) {
            plain = context.remote.iter().enumerate().collect();
            secure = (context.remote.len()..).zip(&context.secure_remote).collect();
        } else {
            plain = positioned(invocation.matches, "remote", &self.remote).collect();
            secure = positioned(invocation.matches, "secure_remote", &self.secure_remote).collect();
        }
        if plain.is_empty() && secure.is_empty() {
            return Ok(Vec::new());
        }
        let client = invocation.store.client()?;
        let startup = match self.wait {
            Some(patience) => Startup::Wait(patience),
            None if self.optional => Startup::Optional,
            None => Startup::default(),
        };
        let remote = |path: &String| {
            let mut remote = with_document_options!(self, Remote::new(client.clone(), path), path).startup(startup);
            if let Some(interval) = self.poll {
                remote = remote.poll(interval);
            }
            if let Some(keyring) = &self.cache_keyring {
                remote = remote.cache_keyring(keyring);
            }
            if let Some(bound) = self.stale_after {
                remote = remote.stale_after(bound);
            }
            remote = if self.leaves_as_text { remote.leaves_as_text() } else { remote };
            if self.allow_plaintext { remote.allow_plaintext() } else { remote }
        };
        let mut remotes: Vec<_> = plain.into_iter().map(|(at, path)| (at, remote(path))).collect();
        for (at, path) in secure {
            let remote = remote(path).decryptor(invocation.keys.store_decryptor()?);
            remotes.push((at, if self.reject_replays { remote.reject_replays() } else { remote }));
        }
        let remotes = in_order(remotes);
        Ok(if self.first_that_answers {
            vec![FirstOf::new(remotes).into()]
        } else {
            remotes.into_iter().map(Source::from).collect()
        })
    }

    fn finish_file(&self, file: File, name: &str) -> File {
        with_document_options!(self, file, name)
    }

    fn stdin(&self) -> Document {
        with_document_options!(self, Document::from_reader("stdin", std::io::stdin()), "stdin")
    }

    fn file_at(&self, path: &Path) -> File {
        let is_folder = path.is_dir() || path.to_string_lossy().ends_with('/');
        let file = if !is_folder {
            File::new(path)
        } else if self.recursive {
            File::folder_recursive(path)
        } else {
            File::folder(path)
        };
        self.finish_file(file, &path.to_string_lossy())
    }

    fn files(&self, invocation: &Invocation<'_>) -> Result<Vec<Source>> {
        let mut files: Vec<(usize, Source)> = Vec::new();
        for (at, path) in positioned(invocation.matches, "file", &self.file) {
            files.push((at, if path == Path::new("-") { self.stdin().into() } else { self.file_at(path).into() }));
        }
        files.extend(
            positioned(invocation.matches, "optional_file", &self.optional_file)
                .map(|(at, path)| (at, self.file_at(path).optional().into())),
        );
        for (at, path) in positioned(invocation.matches, "secure_file", &self.secure_file) {
            let keys = invocation.keys.file_decryptor()?;
            let is_stdin = path == Path::new("-") && !path.exists();
            files.push((
                at,
                if is_stdin { self.stdin().decryptor(keys).into() } else { self.file_at(path).decryptor(keys).into() },
            ));
        }
        for (at, name) in positioned(invocation.matches, "search", &self.search) {
            let mut search = Search::new(name);
            for folder in &self.search_path {
                search = search.path(folder);
            }
            files.push((at, self.finish_file(File::search(search), name).into()));
        }
        Ok(in_order(files))
    }

    fn environments(&self) -> Vec<Source> {
        let mut environments: Vec<Env> = self.env_prefix.iter().map(|prefix| Env::prefixed(prefix)).collect();
        if environments.is_empty() && !self.env_bind.is_empty() {
            environments.push(Env::bound_only());
        }
        let finish = |mut env: Env| {
            env = env.except(OWN_CREDENTIALS);
            for file in &self.env_file {
                env = env.dotenv(file);
            }
            for (path, names) in &self.env_bind {
                env = env.bind(path, names.split(','));
            }
            env = if self.env_allow_empty { env.allow_empty() } else { env };
            if self.env_secret_files { env.secret_files() } else { env }.into()
        };
        environments.into_iter().map(finish).collect()
    }

    fn assignments(&self) -> Vec<Source> {
        let defaults = assigned("default", &self.default, Level::DEFAULT);
        defaults.into_iter().chain(assigned("set", &self.set, Level::OVERRIDE)).collect()
    }
}

/// The source that the `PATH=VALUE` arguments of one flag make, if it was given.
fn assigned(flag: &str, assignments: &[(String, String)], level: Level) -> Option<Source> {
    if assignments.is_empty() {
        return None;
    }
    let name = |path: &str| format!("{flag} {path}");
    let given: Vec<Flag> =
        assignments.iter().map(|(path, text)| Flag::new(&name(path), Value::text(text), FlagState::Given)).collect();
    let mut flags = Flags::new(given.as_slice()).level(level);
    for (path, _) in assignments {
        flags = flags.bind(path, &name(path));
    }
    Some(flags.into())
}
