//! The flags with which a command that follows a configuration joins its fleet.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use keystrata::fleet::Instance;
use keystrata::{Config, ConfigBuilder, Result};

use crate::input::{assignment, check_labels};

const BETWEEN_LOOKS: Duration = Duration::from_millis(200);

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
    unhealthy_file: Option<PathBuf>,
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

    /// Runs `work`, and then leaves the fleet.
    pub(crate) async fn during<T>(&self, config: &Config, work: impl Future<Output = T>) -> T {
        let look_after_health = async {
            while let Some(file) = &self.unhealthy_file {
                if file.exists() {
                    config.report_unhealthy()
                } else {
                    config.report_healthy()
                }
                tokio::time::sleep(BETWEEN_LOOKS).await;
            }
            std::future::pending().await
        };
        let outcome = tokio::select! {
            biased;
            never = look_after_health => never,
            outcome = work => outcome,
        };
        config.stop_reporting().await;
        outcome
    }
}
