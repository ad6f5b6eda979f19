//! The flags that become the options of the agent, for `render` and `exec`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use keystrata_agent::{Options, Template};

use crate::input::{duration, own_credentials};
use crate::reporting::ReportFlags;

#[derive(Args)]
#[command(next_help_heading = "Templates")]
pub(crate) struct TemplateFlags {
    /// Write the file OUT from the Jinja template IN; IN:OUT:MODE gives it a mode of its own
    #[arg(long, value_name = "IN:OUT", value_parser = template)]
    pub(crate) template: Vec<Template>,
    /// A shell command that must pass before a file is replaced, with {} for the new file; one for all, or one for each template
    #[arg(long, value_name = "CMD", requires = "template")]
    check: Vec<String>,
    /// Who may read the files, in octal [default: 0600]
    #[arg(long, value_name = "MODE", value_parser = mode, requires = "template")]
    mode: Option<u32>,
    /// How long a check or a reload may take
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "30s")]
    command_timeout: Duration,
}

/// Each of these flags needs the command's own flag with the id `follow`.
#[derive(Args)]
#[command(next_help_heading = "Following")]
pub(crate) struct FollowFlags {
    /// Act once changes have paused for this long
    #[arg(long, value_name = "DURATION", value_parser = duration, requires = "follow")]
    debounce: Option<Duration>,
    /// Wait a random part of this before acting, so that a fleet does not act at once
    #[arg(long, value_name = "DURATION", value_parser = duration, requires = "follow")]
    splay: Option<Duration>,
    /// Keep this file while every source is fresh and the newest configuration is in use
    #[arg(long, value_name = "FILE", requires = "follow")]
    ready_file: Option<PathBuf>,
    /// Serve the same over HTTP at this address, as 200 or 503
    #[arg(long, value_name = "IP:PORT", requires = "follow")]
    health: Option<SocketAddr>,
}

pub(crate) fn options(templates: &TemplateFlags, following: &FollowFlags, reporting: &ReportFlags) -> Options {
    let mut options = Options::default();
    options.templates.clone_from(&templates.template);
    options.checks.clone_from(&templates.check);
    options.mode = templates.mode.unwrap_or(options.mode);
    options.command_timeout = templates.command_timeout;
    options.hidden_variables = own_credentials();
    options.debounce = following.debounce.unwrap_or_default();
    options.splay = following.splay.unwrap_or_default();
    options.ready_file.clone_from(&following.ready_file);
    options.health_address = following.health;
    options.unhealthy_file.clone_from(&reporting.unhealthy_file);
    options
}

fn mode(text: &str) -> Result<u32, String> {
    match u32::from_str_radix(text, 8) {
        Ok(bits) if bits <= 0o777 && bits & 0o400 != 0 => Ok(bits),
        _ => Err("give an octal mode that lets the owner read, such as 0640".to_owned()),
    }
}

fn template(text: &str) -> Result<Template, String> {
    match text.split(':').collect::<Vec<_>>()[..] {
        [input, output, ref own_mode @ ..] if !input.is_empty() && !output.is_empty() && own_mode.len() < 2 => {
            let mut template = Template::new(input, output);
            template.mode = own_mode.first().copied().map(mode).transpose()?;
            Ok(template)
        }
        _ => Err("give the template and the file to write, as IN:OUT or IN:OUT:MODE".to_owned()),
    }
}
