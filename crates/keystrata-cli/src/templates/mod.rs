//! Files that are written from templates, for `render` and `exec --template`.

mod context;
mod engine;
mod filters;
mod renderer;
mod target;

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

pub(crate) use self::renderer::{Files, Renderer};
use crate::input::duration;

#[derive(Args, Clone)]
#[command(next_help_heading = "Templates")]
pub(crate) struct TemplateFlags {
    /// Write the file OUT from the Jinja template IN; IN:OUT:MODE gives it a mode of its own
    #[arg(long, value_name = "IN:OUT", value_parser = template)]
    template: Vec<Template>,
    /// A shell command that must pass before a file is replaced, with {} for the new file; one for all, or one for each template
    #[arg(long, value_name = "CMD", requires = "template")]
    check: Vec<String>,
    /// Who may read the files, in octal [default: 0600]
    #[arg(long, value_name = "MODE", value_parser = mode, requires = "template")]
    mode: Option<Mode>,
    /// How long a check or a reload may take
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "30s")]
    command_timeout: Duration,
}

#[derive(Clone)]
struct Template {
    input: PathBuf,
    output: PathBuf,
    mode: Option<Mode>,
}

/// A file's permissions.
#[derive(Clone, Copy, PartialEq)]
struct Mode(u32);

fn mode(text: &str) -> Result<Mode, String> {
    let bits = u32::from_str_radix(text, 8).ok().filter(|bits| *bits <= 0o777 && bits & 0o400 != 0);
    bits.map(Mode).ok_or_else(|| "give an octal mode that lets the owner read, such as 0640".to_owned())
}

fn template(text: &str) -> Result<Template, String> {
    match text.split(':').collect::<Vec<_>>()[..] {
        [input, output, ref own_mode @ ..] if !input.is_empty() && !output.is_empty() && own_mode.len() < 2 => {
            Ok(Template {
                input: input.into(),
                output: output.into(),
                mode: own_mode.first().copied().map(mode).transpose()?,
            })
        }
        _ => Err("give the template and the file to write, as IN:OUT or IN:OUT:MODE".to_owned()),
    }
}
