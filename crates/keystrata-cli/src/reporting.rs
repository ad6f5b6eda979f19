//! The flags with which a command that follows a configuration joins its fleet.

use std::path::PathBuf;

use clap::Args;
use keystrata::fleet::Instance;
use keystrata::{ConfigBuilder, Result};

use crate::input::{assignment, check_labels};

#[derive(Args, Clone)]
#[command(next_help_heading = "Fleet")]
pub(crate) struct ReportFlags {
    /// Report to the store under this id, for `status`, and take part in roll-outs
    #[arg(long, value_name = "ID")]
    report: Option<String>,
    /// A label to report with
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment, requires = "report")]
    label: Vec<(String, String)>,
    /// Report unhealthy while this file exists, which ends a roll-out
    #[arg(long, value_name = "FILE", requires = "report")]
    pub(crate) unhealthy_file: Option<PathBuf>,
}

impl ReportFlags {
    pub(crate) fn is_on(&self) -> bool {
        self.report.is_some()
    }

    pub(crate) fn add_to(&self, builder: ConfigBuilder) -> Result<ConfigBuilder> {
        let Some(id) = &self.report else { return Ok(builder) };
        check_labels(&self.label)?;
        Ok(builder
            .report(self.label.iter().fold(Instance::new(id), |instance, (name, value)| instance.label(name, value))))
    }
}
