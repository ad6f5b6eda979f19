//! Finding a file by name.

use std::fmt;
use std::path::{Path, PathBuf};

use keystrata_core::format::Format;
use keystrata_core::store_options::Environment;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::files::{file_error, is_absent};
use keystrata_io::watch::Interest;

use super::Context;

/// Your own way to find a file. Closures are finders too.
pub trait Finder: Send + Sync + 'static {
    /// The paths to try, best first. The finder is asked again at each reload, and while watching.
    fn candidates(&self) -> Result<Vec<PathBuf>>;
}

impl<F: Fn() -> Result<Vec<PathBuf>> + Send + Sync + 'static> Finder for F {
    fn candidates(&self) -> Result<Vec<PathBuf>> {
        self()
    }
}

/// One of the usual places, which a [`Search`] tries in this order after its own paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SearchArea {
    /// The working folder.
    Working,
    /// The program's folder in `$XDG_CONFIG_HOME` (or `~/.config`), then in `$XDG_CONFIG_DIRS`.
    Xdg,
    /// The program's folder in `/etc`.
    System,
}

/// Looks for `NAME.EXTENSION`, with any format's extension, in one folder after another.
///
/// ```
/// use keystrata::source::{File, Search, SearchArea};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # std::env::set_current_dir(&folder).unwrap();
/// std::fs::write("myapp.toml", "port = 80").unwrap();
/// let search = Search::new("myapp").path("~/.myapp").without(SearchArea::System);
/// let config = keystrata::Config::builder().add_source(File::search(search)).load_blocking()?;
/// assert!(config.files_used()[0].ends_with("myapp.toml"));
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Search {
    name: String,
    program: String,
    paths: Vec<String>,
    areas: Vec<SearchArea>,
}

/// The result of looking for files.
#[derive(Default)]
pub(crate) struct SearchOutcome {
    pub(crate) found: Option<Vec<PathBuf>>,
    pub(crate) tried: Vec<String>,
    /// What to follow, so that a better match is noticed when it appears.
    pub(crate) interests: Vec<Interest>,
}

impl SearchOutcome {
    pub(super) fn first_of(candidates: Vec<PathBuf>) -> Self {
        // A path that cannot even be inspected counts as found, so that reading it reports why.
        let found = candidates
            .iter()
            .find(|path| !path.metadata().is_err_and(|error| is_absent(&error)))
            .map(|path| vec![path.clone()]);
        Self {
            found,
            tried: candidates.iter().map(|path| path.display().to_string()).collect(),
            interests: candidates.into_iter().map(Interest::File).collect(),
        }
    }
}

impl Search {
    /// Searches for files called `name`, in all the usual places.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            program: name.to_owned(),
            paths: Vec::new(),
            areas: vec![SearchArea::Working, SearchArea::Xdg, SearchArea::System],
        }
    }

    /// Names the program's folder in the XDG and system areas, if not the file's name.
    pub fn program(mut self, folder: &str) -> Self {
        self.program = folder.to_owned();
        self
    }

    /// Adds a folder, tried before the usual places. `~`, `$NAME` and `${NAME}` are expanded, and
    /// a folder that names an unset variable is passed over.
    pub fn path(mut self, folder: &str) -> Self {
        self.paths.push(folder.to_owned());
        self
    }

    /// Leaves out one of the usual places.
    pub fn without(mut self, area: SearchArea) -> Self {
        self.areas.retain(|known| *known != area);
        self
    }

    /// Each folder, or the path that could not be expanded.
    fn folders(&self, environment: &Environment) -> Result<Vec<Result<PathBuf, &str>>> {
        let mut folders = Vec::new();
        for path in &self.paths {
            folders.push(expand(path, environment)?.ok_or(path.as_str()));
        }
        for area in &self.areas {
            let bases: Vec<PathBuf> = match area {
                SearchArea::Working => {
                    folders.push(Ok(PathBuf::new()));
                    continue;
                }
                SearchArea::Xdg => {
                    let user_folder =
                        environment.get("XDG_CONFIG_HOME")?.map(PathBuf::from).or(expand("~/.config", environment)?);
                    user_folder
                        .into_iter()
                        .chain(std::env::split_paths(environment.get("XDG_CONFIG_DIRS")?.unwrap_or("/etc/xdg")))
                        .collect()
                }
                SearchArea::System => vec!["/etc".into()],
            };
            folders.extend(bases.iter().filter(|base| base.is_absolute()).map(|base| Ok(base.join(&self.program))));
        }
        Ok(folders)
    }

    pub(crate) fn run(&self, working: &Path, format: Option<&dyn Format>, context: &Context) -> Result<SearchOutcome> {
        let mut outcome = SearchOutcome::default();
        for folder in self.folders(&context.environment())? {
            let folder = match folder {
                Ok(folder) => working.join(folder),
                Err(unexpanded) => {
                    outcome.tried.push(format!("{unexpanded} (a variable is not set)"));
                    continue;
                }
            };
            outcome.tried.push(format!("{}.*", folder.join(&self.name).display()));
            outcome.interests.extend(
                context
                    .formats
                    .extensions()
                    .map(|extension| Interest::File(folder.join(format!("{}.{extension}", self.name)))),
            );
            match self.matches(&folder, format, context)?.as_slice() {
                [] => {}
                [only] => return Ok(SearchOutcome { found: Some(vec![only.clone()]), ..outcome }),
                [first, second, ..] => {
                    return Err(Error::new(
                        ErrorKind::Ambiguous,
                        format!("both {} and {} match", first.display(), second.display()),
                    )
                    .with_remedy("remove one, or set the source's format"));
                }
            }
        }
        Ok(outcome)
    }

    fn matches(&self, folder: &Path, format: Option<&dyn Format>, context: &Context) -> Result<Vec<PathBuf>> {
        let mut paths: Vec<PathBuf> =
            match folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()) {
                Ok(paths) => paths,
                Err(error) if is_absent(&error) => Vec::new(),
                Err(error) => return Err(file_error(folder, error)),
            };
        paths.retain(|path| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let implied =
                name.strip_prefix(&self.name).and_then(|rest| context.formats.by_extension(rest.strip_prefix('.')?));
            let is_whole_name = name == self.name && context.formats.implied_by(&name).is_some();
            (is_whole_name
                || implied.is_some_and(|implied| format.is_none_or(|wanted| wanted.name() == implied.name())))
                && path.is_file()
        });
        paths.sort();
        // A bare name could be the program itself, so it counts only when the format is given.
        let bare = folder.join(&self.name);
        if paths.is_empty() && format.is_some() && bare.is_file() {
            paths.push(bare);
        }
        Ok(paths)
    }
}

impl fmt::Display for Search {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "search for {}", self.name)
    }
}

/// Expands `~` and variables. Returns `None` if a variable is not set, since `$UNSET/app` must not become `/app`.
fn expand(path: &str, environment: &Environment) -> Result<Option<PathBuf>> {
    let home = if cfg!(windows) { "${USERPROFILE}" } else { "${HOME}" };
    let path = path
        .strip_prefix('~')
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '\\']))
        .map_or(path.to_owned(), |rest| format!("{home}{rest}"));
    let mut pieces = path.split('$');
    let mut expanded = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let braced = piece.strip_prefix('{').and_then(|open| open.split_once('}'));
        let (name, rest) = braced.unwrap_or_else(|| {
            piece.split_at(
                piece.find(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_').unwrap_or(piece.len()),
            )
        });
        let Some(value) = (if name.is_empty() { Some("$") } else { environment.get(name)? }) else { return Ok(None) };
        expanded.extend([value, rest]);
    }
    Ok(Some(expanded.into()))
}
