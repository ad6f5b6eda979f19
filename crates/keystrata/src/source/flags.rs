//! Command-line flags.

use std::sync::Arc;

use keystrata_core::internal::{Layer, Variable};
use keystrata_core::{Level, Place, Result, Value};

use super::{Context, LocalSource, Trigger};
use crate::engine::Content;

/// How a flag came by its value, which decides how it ranks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlagState {
    /// The user typed the flag. The value ranks as a flag.
    Given,
    /// The flag library read the value from a variable. The value ranks as the environment.
    FromEnv,
    /// The value is the flag's default. It ranks beneath every other default.
    Default,
}

/// One flag and its value.
#[derive(Clone)]
pub struct Flag {
    name: String,
    value: Value,
    state: FlagState,
}

impl Flag {
    /// Makes a flag. `name` is the long name, without dashes.
    pub fn new(name: &str, value: impl Into<Value>, state: FlagState) -> Self {
        Self { name: name.to_owned(), value: value.into(), state }
    }

    /// Lets a list flag that is given once be `a,b` or JSON, as a variable would be.
    #[cfg(all(feature = "clap", feature = "schema"))]
    pub(crate) fn with_single_item_split(mut self) -> Self {
        if let keystrata_core::View::List([only]) = self.value.view() {
            self.value = keystrata_core::internal::text_as_list(only).unwrap_or_else(|_| only.clone());
        }
        self
    }
}

/// Leaves out the value, which may be a secret.
impl std::fmt::Debug for Flag {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "--{} ({:?})", self.name, self.state)
    }
}

/// What a flag library must offer to be a source.
pub trait FlagSet {
    /// Each flag that has a value.
    fn flags(&self) -> Vec<Flag>;
}

impl FlagSet for [Flag] {
    fn flags(&self) -> Vec<Flag> {
        self.to_vec()
    }
}

/// Parsed flags as a source. Only those that the user gave override anything.
///
/// Names are matched as variables are, so `--db-max-size` reaches `db.max_size`. A name with
/// the delimiter in it, such as `--db.port`, is a path.
///
/// ```
/// use keystrata::source::{Flag, FlagState, Flags};
///
/// let flags = [Flag::new("db-port", "6432", FlagState::Given), Flag::new("db-host", "a", FlagState::Default)];
/// let config = keystrata::Config::builder()
///     .set_default("db.host", "b")
///     .add_source(Flags::new(&flags[..]))
///     .load_blocking()?;
/// assert_eq!((config.get::<u16>("db.port")?, config.get::<char>("db.host")?), (6432, 'b'));
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Flags {
    flags: Vec<Flag>,
    bindings: Vec<(String, String)>,
    level: Level,
}

impl Flags {
    /// The flags of any library.
    pub fn new(flags: &(impl FlagSet + ?Sized)) -> Self {
        Self { flags: flags.flags(), bindings: Vec::new(), level: Level::FLAG }
    }

    /// The flags of a clap command. An argument goes by its long name, or else its ID.
    #[cfg(feature = "clap")]
    pub fn from_clap(command: &clap::Command, matches: &clap::ArgMatches) -> Self {
        Self::new(
            command.get_arguments().filter_map(|argument| from_clap(argument, matches)).collect::<Vec<_>>().as_slice(),
        )
    }

    /// Gives `path` the value of `flag`, whatever their names.
    pub fn bind(mut self, path: &str, flag: &str) -> Self {
        self.bindings.push((path.to_owned(), flag.to_owned()));
        self
    }

    /// Leaves out a flag that is not configuration, such as `--config`.
    pub fn ignore(mut self, flag: &str) -> Self {
        self.flags.retain(|known| known.name != flag);
        self
    }

    /// Ranks the flags that the user gave at this level.
    pub fn level(mut self, level: Level) -> Self {
        self.level = level;
        self
    }

    pub(super) fn open(self, context: &Context) -> Result<FlagSource> {
        // As in Viper: a `false` that nobody wrote must not hide a default that somebody did.
        let beneath_defaults = Level::new(Level::DEFAULT.rank() - 1);
        let ranks =
            [(FlagState::Default, beneath_defaults), (FlagState::FromEnv, Level::ENV), (FlagState::Given, self.level)];
        ranks.into_iter().map(|(state, level)| self.layer(state, level, context)).collect::<Result<_>>().map(FlagSource)
    }

    fn layer(&self, state: FlagState, level: Level, context: &Context) -> Result<Layer> {
        let mut tree = Layer::assignments();
        let mut variables = Vec::new();
        for flag in self.flags.iter().filter(|flag| flag.state == state) {
            let value = flag.value.clone().placed(Place::Flag(format!("--{}", flag.name)));
            let bound = self.bindings.iter().rfind(|(_, name)| *name == flag.name).map(|(path, _)| path);
            let path =
                if bound.is_none() && flag.name.contains(&context.rules.delimiter) { Some(&flag.name) } else { bound };
            match path {
                Some(path) => tree.set_path(&context.rules.parse_path(path)?, value, context.rules.case)?,
                None => variables.push(Variable { name: flag.name.replace('-', "_"), value, file: None }),
            }
        }
        Ok(Layer { variables: Some(variables.into()), ..Layer::new("flags".into(), level, tree) })
    }
}

#[cfg(feature = "clap")]
pub(crate) fn from_clap(argument: &clap::Arg, matches: &clap::ArgMatches) -> Option<Flag> {
    use clap::parser::ValueSource;
    let id = argument.get_id().as_str();
    let mut texts: Vec<Value> = matches.try_get_raw(id).ok()??.map(|raw| Value::text(&raw.to_string_lossy())).collect();
    let state = match matches.value_source(id)? {
        ValueSource::DefaultValue => FlagState::Default,
        ValueSource::EnvVariable => FlagState::FromEnv,
        _ => FlagState::Given,
    };
    let is_list = texts.len() != 1 || matches!(argument.get_action(), clap::ArgAction::Append);
    let value = if is_list { texts.into() } else { texts.pop()? };
    Some(Flag::new(argument.get_long().unwrap_or(id), value, state))
}

pub(super) struct FlagSource(Vec<Layer>);

impl LocalSource for FlagSource {
    fn name(&self) -> Arc<str> {
        "flags".into()
    }

    fn read(&self, _: Trigger) -> Result<Content> {
        Ok(Content::of(self.0.clone()))
    }
}
