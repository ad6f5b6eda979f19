//! Renders every template from one snapshot, checks them all, and only then replaces the files.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use keystrata::{Config, Error, ErrorKind, Result, Snapshot, Value};
use keystrata_core::internal::OutputRedactor;
use keystrata_io::files::{StagedFile, io_error};

use super::context::Context;
use super::difference::masked_difference;
use super::engine;
use super::target::{ReloadOwed, Target, resolve};
use crate::event::{Event, Events};
use crate::options::Options;
use crate::shell::{ShellCommand, with_file};

/// What became of the files.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Files {
    Unchanged,
    Changed,
}

pub(crate) struct Renderer {
    options: Arc<Options>,
    events: Events,
    /// The first file that is written.
    first: PathBuf,
    /// The generation of the snapshot that the files were last written from.
    written_generation: Option<u64>,
    /// The redactor for the files as they were last written.
    redactor: OutputRedactor,
    /// The templates and their outputs, as they were when they were last read.
    seen: Vec<Option<Stamp>>,
    is_reload_owed: bool,
}

#[derive(PartialEq)]
struct Stamp {
    inode: u64,
    length: u64,
    mode: u32,
    modified: Option<SystemTime>,
}

fn stamp(file: &Path) -> Option<Stamp> {
    std::fs::metadata(file).ok().map(|found| Stamp {
        inode: found.ino(),
        length: found.len(),
        mode: found.mode(),
        modified: found.modified().ok(),
    })
}

struct Rendered {
    target: Target,
    text: String,
}

impl Rendered {
    fn is_new(&self) -> bool {
        self.target.old.as_deref() != Some(self.text.as_bytes())
    }
}

/// A new version of a file that is ready to replace the old.
struct Replacement<'a> {
    /// The place of its template among all.
    position: usize,
    target: &'a Target,
    file: StagedFile,
}

fn bad_output(why: &str, output: &Path) -> Error {
    Error::new(ErrorKind::Usage, why).with_remedy("give each template an output of its own").in_source(output.display())
}

impl Renderer {
    /// `None` if there are no templates.
    pub(crate) fn new(options: &Arc<Options>, events: &Events) -> Result<Option<Self>> {
        let templates = &options.templates;
        let outputs = templates.iter().map(|template| resolve(&template.output)).collect::<Result<Vec<_>>>()?;
        for (position, output) in outputs.iter().enumerate() {
            if templates.iter().any(|template| template.input.canonicalize().is_ok_and(|input| input == *output)) {
                return Err(bad_output("it is a template, and would be written over", output));
            }
            if outputs[..position].contains(output) {
                return Err(bad_output("two templates would write it", output));
            }
        }
        for template in templates {
            let mode = template.mode.unwrap_or(options.mode);
            if mode > 0o777 || mode & 0o400 == 0 {
                let error =
                    Error::new(ErrorKind::Usage, format!("{mode} is no mode that lets the owner read the file"));
                return Err(error
                    .in_source(template.output.display())
                    .with_remedy("write it in octal, such as `0o640`"));
            }
        }
        if options.checks.len() > 1 && options.checks.len() != outputs.len() {
            return Err(Error::new(ErrorKind::Usage, "the checks do not match the templates")
                .with_remedy("give one `Options::checks` for all, or one for each; '' checks nothing"));
        }
        let Some(first) = outputs.into_iter().next() else { return Ok(None) };
        Ok(Some(Self {
            is_reload_owed: options.reload.is_some() && ReloadOwed::beside(&first).is_marked(),
            options: options.clone(),
            events: events.clone(),
            first,
            written_generation: None,
            redactor: OutputRedactor::default(),
            seen: Vec::new(),
        }))
    }

    /// Refuses an output that is a source of `config`, or the ready file.
    pub(crate) fn check_apart_from(&self, config: &Config) -> Result<()> {
        let sources = config.files_used();
        let others = sources.iter().chain(&self.options.ready_file);
        let taken: Vec<PathBuf> = others.filter_map(|file| resolve(file).ok()).collect();
        for template in &self.options.templates {
            if resolve(&template.output).is_ok_and(|output| taken.contains(&output)) {
                return Err(bad_output(
                    "it is a source or the ready file, and would be written over",
                    &template.output,
                ));
            }
        }
        Ok(())
    }

    fn stamps(&self) -> Vec<Option<Stamp>> {
        self.options.templates.iter().flat_map(|template| [stamp(&template.input), stamp(&template.output)]).collect()
    }

    pub(crate) fn has_written(&self, snapshot: &Snapshot) -> bool {
        self.written_generation == Some(snapshot.generation())
    }

    /// Whether somebody has changed a template or an output since they were last read.
    pub(crate) fn is_disturbed(&self) -> bool {
        self.stamps() != self.seen
    }

    fn redactor_for(&self, snapshot: &Snapshot, sources: &[String]) -> OutputRedactor {
        if self.options.reveal {
            return OutputRedactor::default();
        }
        // A secret that a higher layer hides may still be in the old file.
        let mut trees: Vec<Value> =
            snapshot.layers().into_iter().map(|layer| layer.value).filter(Value::contains_secret).collect();
        trees.push(snapshot.root().clone());
        OutputRedactor::new(&Value::from(trees), sources.iter().map(String::as_str))
    }

    fn render(&self, snapshot: &Arc<Snapshot>) -> Result<(Vec<Rendered>, OutputRedactor)> {
        let templates = &self.options.templates;
        let sources = templates.iter().map(|template| engine::read(&template.input)).collect::<Result<Vec<_>>>()?;
        let mut redactor = self.redactor_for(snapshot, &sources);
        let context = Arc::new(Context { snapshot: snapshot.clone() });
        let mut all = Vec::new();
        for (template, source) in templates.iter().zip(&sources) {
            let text = engine::render(&template.input, source, &context, &redactor)?;
            redactor.learn_output(&text);
            let target = Target::open(&template.output, template.mode.unwrap_or(self.options.mode))?;
            all.push(Rendered { target, text });
        }
        Ok((all, redactor))
    }

    /// What writing would change, as a unified diff.
    pub(crate) fn difference(&self, snapshot: &Arc<Snapshot>) -> Result<String> {
        let (all, redactor) = self.render(snapshot)?;
        let of_file = |Rendered { target, text }: &Rendered| {
            let old = String::from_utf8_lossy(target.old.as_deref().unwrap_or_default());
            format!("--- {0}\n+++ {0}\n{1}", target.path.display(), masked_difference(&old, text, &redactor))
        };
        Ok(all.iter().filter(|rendered| rendered.is_new()).map(of_file).collect())
    }

    /// Another renderer for the same templates, which has seen nothing yet.
    pub(crate) fn fresh_copy(&self) -> Self {
        Self {
            options: self.options.clone(),
            events: self.events.clone(),
            first: self.first.clone(),
            written_generation: None,
            redactor: OutputRedactor::default(),
            seen: Vec::new(),
            is_reload_owed: false,
        }
    }

    /// Renders and checks, and replaces nothing.
    pub(crate) async fn try_out(&self, snapshot: &Arc<Snapshot>) -> Result<()> {
        let (all, mut redactor) = self.render(snapshot)?;
        self.stage_and_check(&all, &mut redactor).await.map(drop)
    }

    async fn stage_and_check<'a>(
        &self,
        all: &'a [Rendered],
        redactor: &mut OutputRedactor,
    ) -> Result<Vec<Replacement<'a>>> {
        // No check that is still running can be older than this.
        let longest_run = self.options.command_timeout.saturating_mul(all.len() as u32 + 1);
        for Rendered { target, .. } in all {
            redactor.learn_output(&String::from_utf8_lossy(target.old.as_deref().unwrap_or_default()));
            target.remove_leftovers(longest_run, &self.events);
        }
        let mut staged = Vec::new();
        for (position, rendered) in all.iter().enumerate().filter(|(_, rendered)| rendered.is_new()) {
            let file = rendered.target.stage(rendered.text.as_bytes(), &self.events)?;
            staged.push(Replacement { position, target: &rendered.target, file });
        }
        for (count, replacement) in staged.iter().enumerate() {
            match &self.options.checks[..] {
                [] => {}
                [for_all] if count > 0 && !for_all.contains("{}") => {}
                checks => self.check(&checks[replacement.position % checks.len()], replacement, redactor).await?,
            }
        }
        Ok(staged)
    }

    /// Replaces the files that differ. On an error, every file is as it was.
    pub(crate) async fn write(&mut self, snapshot: &Arc<Snapshot>) -> Result<Files> {
        self.seen = self.stamps();
        let (all, mut redactor) = self.render(snapshot)?;
        let staged = self.stage_and_check(&all, &mut redactor).await?;
        for rendered in all.iter().filter(|rendered| !rendered.is_new()) {
            rendered.target.correct_mode()?;
        }
        let files = if staged.is_empty() { Files::Unchanged } else { Files::Changed };
        if files == Files::Changed && self.options.reload.is_some() {
            ReloadOwed::beside(&self.first).mark()?;
        }
        self.replace_all(staged)?;
        self.is_reload_owed |= files == Files::Changed;
        self.redactor = redactor;
        self.written_generation = Some(snapshot.generation());
        // A template that was changed during the check is still news.
        for (seen, template) in self.seen.chunks_mut(2).zip(&self.options.templates) {
            seen[1] = stamp(&template.output);
        }
        Ok(files)
    }

    fn replace_all(&self, staged: Vec<Replacement<'_>>) -> Result<()> {
        let mut done: Vec<&Target> = Vec::new();
        for Replacement { target, file, .. } in staged {
            if let Err(error) = target.replace_with(file) {
                for failure in done.iter().filter_map(|target| target.put_back(&self.events).err()) {
                    self.events.send(Event::Failed(failure));
                }
                return Err(error);
            }
            done.push(target);
        }
        for target in done {
            self.events.send(Event::Wrote(target.path.clone()));
        }
        Ok(())
    }

    fn command(&self, text: &str) -> ShellCommand {
        let mut command = ShellCommand::new(text, self.options.command_timeout);
        command.hidden_variables.clone_from(&self.options.hidden_variables);
        command
    }

    async fn check(&self, command: &str, replacement: &Replacement<'_>, redactor: &OutputRedactor) -> Result<()> {
        let Replacement { target, file, .. } = replacement;
        let finished = self.command(&with_file(command, file.path())).run(target.folder()).await;
        let finished = finished.map_err(|error| io_error(&target.path, &error))?;
        let Some(failure) = finished.failure else { return Ok(()) };
        // Without the staged file's random name, the same failure reads the same each time.
        let said = (finished.stdout + &finished.stderr).replace(&*file.path().to_string_lossy(), "{}");
        let message = with_output(&format!("the check {failure}, so no file was replaced"), &redactor.mask(&said));
        Err(Error::new(ErrorKind::Invalid, message).in_source(target.path.display()))
    }

    /// Runs the reload command, if files have changed since it last worked.
    pub(crate) async fn reload(&mut self) -> Result<()> {
        let Some(command) = &self.options.reload else { return Ok(()) };
        if !self.is_reload_owed {
            return Ok(());
        }
        let finished = self.command(command).run(&self.first.with_file_name("")).await;
        let finished = finished.map_err(|error| io_error(&self.first, &error))?;
        let stdout = self.redactor.mask(&finished.stdout);
        let stderr = self.redactor.mask(&finished.stderr);
        if let Some(failure) = finished.failure {
            let message = with_output(&format!("the files are written, but the reload {failure}"), &(stdout + &stderr));
            return Err(Error::new(ErrorKind::Io, message));
        }
        self.events.send(Event::Reloaded { stdout, stderr });
        self.is_reload_owed = false;
        ReloadOwed::beside(&self.first).clear()
    }
}

fn with_output(message: &str, output: &str) -> String {
    std::iter::once(message).chain(output.lines()).collect::<Vec<_>>().join("\n  ")
}
