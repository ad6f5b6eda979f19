//! The `config` subcommand.

use std::path::PathBuf;

use clap::{ArgMatches, Command, FromArgMatches, Subcommand};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::files::{AtomicWrite, Existing};

use super::Discovery;
use crate::ConfigBuilder;
use crate::builder::load::load;
use crate::executor::Caller;
use crate::schema::Declaration;

pub(super) const NAME: &str = "config";

#[derive(Subcommand)]
enum Request {
    /// Write a commented sample file, or add what an existing one lacks
    Init {
        /// A `.yaml` or `.toml` file, or `-` to print YAML [default: the file in use, or PROGRAM.yaml]
        file: Option<PathBuf>,
        /// Add missing sections to a file that exists
        #[arg(long)]
        add_missing: bool,
    },
    /// Print the merged configuration
    Show {
        /// Only what lies at this path
        path: Option<String>,
        /// The format to print in
        #[arg(long = "as", value_name = "FORMAT", default_value = "yaml")]
        format: String,
        /// Print secrets too
        #[arg(long)]
        reveal: bool,
    },
    /// Say where a value comes from, and what it hides
    Explain {
        /// The path of the value
        path: String,
    },
    /// Check the configuration, and list every problem
    Validate,
    /// Say which file is used and where it was looked for, and list the variables
    Discover,
    /// Print a reference in Markdown
    Docs,
    /// Print a JSON Schema
    Schema,
}

pub(super) fn command() -> Command {
    Request::augment_subcommands(Command::new(NAME))
        .about("Inspect or create the configuration")
        .subcommand_required(true)
}

pub(super) async fn run(
    matches: &ArgMatches,
    builder: ConfigBuilder,
    declaration: &Declaration,
    discovery: &Discovery,
    program: &str,
    caller: Caller,
) -> Result<String> {
    let request =
        Request::from_arg_matches(matches).map_err(|error| Error::new(ErrorKind::Usage, error.to_string()))?;
    // Inspecting is most needed when the configuration is invalid, so only `validate` runs the checks. No subcommand
    // may start a module.
    let builder = builder.declare(|declared| {
        declared.skips_checks = !matches!(request, Request::Validate);
        declared.skips_handlers = true;
    });
    match request {
        Request::Init { file, add_missing } => {
            let file = file.or(discovery.file.clone()).unwrap_or_else(|| format!("{program}.yaml").into());
            if file.as_os_str() == "-" {
                return declaration.sample("yaml");
            }
            if add_missing {
                return Ok(declaration.add_missing_to(&file)?.iter().map(|path| format!("added {path}\n")).collect());
            }
            let sample = declaration.sample(builder.formats.of_file(&file)?.name())?;
            let written =
                AtomicWrite { existing: Existing::Keep, ..AtomicWrite::default() }.write(&file, sample.as_bytes());
            written.map_err(|error| {
                if error.kind() == ErrorKind::Conflict {
                    error.with_remedy("use `--add-missing` to complete it")
                } else {
                    error
                }
            })?;
            Ok(format!("wrote {}\n", file.display()))
        }
        Request::Show { path, format, reveal } => {
            let config = load(builder, caller).await?;
            let value = config.snapshot().required_value(path.as_deref().unwrap_or_default())?;
            Ok(String::from_utf8_lossy(
                &config.formats().write(&format, &if reveal { value.revealed() } else { value })?,
            )
            .into_owned())
        }
        Request::Explain { path } => Ok(format!("{}\n", load(builder, caller).await?.explain(&path)?)),
        Request::Validate => load(builder, caller).await.map(|_| "the configuration is valid\n".to_owned()),
        Request::Discover => {
            let file = discovery.file.as_ref().map_or("none".to_owned(), |file| file.display().to_string());
            let named_by = discovery.named_by.as_ref().map(|name| format!(" (from {name})")).unwrap_or_default();
            let tried: String = discovery.tried.iter().map(|place| format!("tried: {place}\n")).collect();
            Ok(format!("file: {file}{named_by}\n{tried}\n{}", declaration.variable_list()))
        }
        Request::Docs => Ok(declaration.markdown()),
        Request::Schema => Ok(declaration.json_schema()),
    }
}
