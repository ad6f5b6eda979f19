//! `show`, `explain`, `validate` and `watch`: commands on the merged configuration.

use clap::Args;
use keystrata::{Config, Error, ErrorKind, Explanation, KeyPath, Map, PathChange, Snapshot, Value};
use serde_json::{Value as Json, json};

use crate::events::{self, load};
use crate::invocation::Invocation;
use crate::layers::LayerFlags;
use crate::output::{Outcome, OutputFlags, OutputStyle, Reveal, note, print_bytes, print_line, with_values};
use crate::quoting::format_name;
use crate::remedy::for_the_command;
use crate::reporting::ReportFlags;
use crate::stopping::unless_stopped;

#[derive(Args)]
pub(crate) struct Show {
    /// Only what lies at this path
    path: Option<String>,
    /// json, yaml, toml, dotenv or any other format [default: yaml, and a single value bare]
    #[arg(long, short, value_name = "FORMAT", value_parser = format_name)]
    output: Option<String>,
    /// Print each layer with the origin of each value, in place of the merged result
    #[arg(long, conflicts_with_all = ["path", "output", "reveal"])]
    layers: bool,
    #[command(flatten)]
    reveal: Reveal,
    #[command(flatten)]
    sources: LayerFlags,
}

impl Show {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let config = load(self.sources.builder(invocation)?).await?;
        if self.layers {
            return print_bytes(config.dump().as_bytes());
        }
        let path = self.path.unwrap_or_default();
        let value = self.reveal.apply(&config.snapshot().required_value(&path)?);
        let format = self.output.as_deref().filter(|format| *format != "text");
        if format.is_none()
            && let Some(text) = value.to_text()
        {
            return print_line(if value.contains_secret() { value.to_string() } else { text });
        }
        // Such output is often saved as a file, where the mask would pass for the value.
        if format.is_some() && value.contains_secret() {
            note("secrets are shown as `<secret>`; --reveal shows them");
        }
        let format = config.formats().named(format.unwrap_or("yaml"))?;
        // Most formats have no way to write a value without a key.
        let needs_key = value.as_map().is_none() && !matches!(format.name(), "json" | "json5" | "yaml" | "plist");
        let keys = if needs_key { config.explain(&path)?.path } else { KeyPath::root() };
        let tree = keys.segments().rev().fold(value, |inner, key| Map::from_iter([(key, inner)]).into());
        print_bytes(&config.formats().write(format.name(), &tree)?)
    }
}

#[derive(Args)]
pub(crate) struct Explain {
    /// The path of the value
    path: String,
    #[command(flatten)]
    printing: OutputFlags,
    #[command(flatten)]
    reveal: Reveal,
    #[command(flatten)]
    sources: LayerFlags,
}

fn origin_text(value: &Value) -> Option<String> {
    value.origin().map(|origin| origin.to_string())
}

impl Explain {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let config = load(self.sources.builder(invocation)?).await?;
        let mut explanation = config.explain(&self.path)?;
        if explanation.candidates.is_empty() {
            config.snapshot().required_value(&self.path)?;
        }
        explanation.value = explanation.value.map(|value| self.reveal.apply(&value));
        for candidate in &mut explanation.candidates {
            candidate.value = self.reveal.apply(&candidate.value);
        }
        let Explanation { path, value, candidates, .. } = &explanation;
        let layers = candidates.iter().map(|layer| {
            let row = json!({ "role": layer.role.to_string(), "level": layer.level.to_string(), "source": layer.source, "origin": origin_text(&layer.value), "value": null });
with_values(&row, [("value", Some(layer.value.clone()))])
        });
        let json = json!({ "path": path.to_string(), "value": null, "origin": value.as_ref().and_then(origin_text), "layers": null });
        let json = with_values(
            &json,
            [("value", value.clone()), ("layers", Some(layers.collect::<Outcome<Vec<_>>>()?.into()))],
        )?;
        self.printing.print(json, [explanation.to_string()])
    }
}

#[derive(Args)]
pub(crate) struct Validate {
    #[command(flatten)]
    printing: OutputFlags,
    #[command(flatten)]
    sources: LayerFlags,
}

impl Validate {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let error: Error = match load(self.sources.builder(invocation)?).await {
            Ok(_) => {
                return self
                    .printing
                    .print(json!({ "valid": true, "problems": [] }), ["the configuration is valid".to_owned()]);
            }
            Err(error) => error,
        };
        let listed = error.problems().iter().map(|problem| {
            json!({ "key": problem.key, "message": problem.message, "origin": problem.origin.as_ref().map(ToString::to_string), "remedy": problem.remedy })
        });
        let mut problems: Vec<Json> = listed.collect();
        if error.kind() != ErrorKind::Invalid {
            problems.push(json!({
                "key": error.key(),
                "message": error.message(),
                "origin": error.source_name(),
                "remedy": error.remedy().map(for_the_command),
            }));
        }
        self.printing.print(json!({ "valid": false, "problems": problems }), [])?;
        Err(error.into())
    }
}

#[derive(Args)]
pub(crate) struct Watch {
    #[command(flatten)]
    printing: OutputFlags,
    #[command(flatten)]
    reveal: Reveal,
    #[command(flatten)]
    reporting: ReportFlags,
    #[command(flatten)]
    sources: LayerFlags,
}

impl Watch {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let config = load(self.reporting.add_to(self.sources.builder(invocation)?)?).await?;
        if self.reporting.is_on() {
            keystrata_agent::report_during(
                &config,
                self.reporting.unhealthy_file.as_deref(),
                unless_stopped(self.follow(&config)),
            )
            .await
        } else {
            self.follow(&config).await
        }
    }

    async fn follow(&self, config: &Config) -> Outcome {
        // Nothing can change before the watch starts, so the first line and the changes join up.
        let mut changes = config.subscribe("");
        let first = config.snapshot();
        tokio::spawn(keystrata_agent::watch_health(config, &events::printed()));
        #[cfg(unix)]
        let _reload = config.reload_on(keystrata::ReloadSignal::Hangup)?;
        let _watch = config.watch();
        self.print(config, &first, &[])?;
        while let Some(change) = changes.recv().await {
            self.print(config, &change.new, &change.paths)?;
        }
        Ok(())
    }

    fn print(&self, config: &Config, snapshot: &Snapshot, changes: &[PathChange]) -> Outcome {
        let generation = snapshot.generation();
        let tree = self.reveal.apply(snapshot.root());
        if self.printing.output == OutputStyle::Json {
            let changes: Json = changes
                .iter()
                .map(|change| json!({ "path": change.path.to_string(), "kind": change.kind.to_string() }))
                .collect();
            let event = json!({ "generation": generation, "config": null, "changes": changes });
            return print_line(with_values(&event, [("config", Some(tree))])?);
        }
        print_line(format_args!("# generation {generation}"))?;
        if changes.is_empty() {
            return print_bytes(&config.formats().write("yaml", &tree)?);
        }
        changes.iter().try_for_each(|change| print_line(self.reveal.change_line(change)))
    }
}
