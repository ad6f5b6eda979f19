//! Renders every template from one snapshot, checks them all, and only then replaces the files.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use keystrata::{Config, Error, ErrorKind, Result, Snapshot, Value};
use tempfile::TempPath;

use super::context::Context;
use super::target::{ReloadOwed, Target, resolve};
use super::{Mode, TemplateFlags, engine};
use crate::input::file_error;
use crate::masking::Masking;
use crate::output::{Reveal, note, print_bytes, report_error, usage};
use crate::shell;

const PRIVATE: Mode = Mode(0o600);

/// What became of the files.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Files {
    Unchanged,
    Changed,
}

pub(crate) struct Renderer {
    flags: TemplateFlags,
    reload: Option<String>,
    delimiter: String,
    reveal: Reveal,
    /// The first file that is written.
    first: PathBuf,
    /// For the files as they were last rendered.
    masking: Masking,
    /// The templates and their outputs, as they were then.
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

impl Renderer {
    /// `None` if there are no templates.
    pub(crate) fn new(
        flags: &TemplateFlags,
        reload: Option<String>,
        delimiter: &str,
        reveal: Reveal,
    ) -> Result<Option<Self>> {
        let outputs = flags.template.iter().map(|template| resolve(&template.output)).collect::<Result<Vec<_>>>()?;
        for (place, output) in outputs.iter().enumerate() {
            let is_input =
                flags.template.iter().any(|template| template.input.canonicalize().is_ok_and(|input| input == *output));
            if is_input || outputs[..place].contains(output) {
                let what = if is_input {
                    "it is a template, and would be written over"
                } else {
                    "two templates would write it"
                };
                return Err(usage(what, "give each template an output of its own").in_source(output.display()));
            }
        }
        if flags.check.len() > 1 && flags.check.len() != outputs.len() {
            return Err(usage(
                "the checks do not match the templates",
                "give one --check for all, or one for each; '' checks nothing",
            ));
        }
        Ok(outputs.into_iter().next().map(|first| Self {
            is_reload_owed: reload.is_some() && ReloadOwed::beside(&first).is_marked(),
            flags: flags.clone(),
            reload,
            delimiter: delimiter.to_owned(),
            reveal,
            first,
            masking: Masking::default(),
            seen: Vec::new(),
        }))
    }

    /// Refuses an output that is a source of `config`, or one of the `others`.
    pub(crate) fn check_apart_from(&self, config: &Config, others: &[PathBuf]) -> Result<()> {
        let taken: Vec<PathBuf> =
            config.files_used().iter().chain(others).filter_map(|file| resolve(file).ok()).collect();
        match self
            .flags
            .template
            .iter()
            .find(|template| resolve(&template.output).is_ok_and(|output| taken.contains(&output)))
        {
            Some(template) => Err(usage(
                "it is a source or the ready file, and would be written over",
                "give each template an output of its own",
            )
            .in_source(template.output.display())),
            None => Ok(()),
        }
    }

    fn stamps(&self) -> Vec<Option<Stamp>> {
        self.flags.template.iter().flat_map(|template| [stamp(&template.input), stamp(&template.output)]).collect()
    }

    /// Whether somebody has changed a template or an output since they were last read.
    pub(crate) fn is_disturbed(&self) -> bool {
        self.stamps() != self.seen
    }

    fn render(&self, snapshot: &Arc<Snapshot>) -> Result<(Vec<Rendered>, Masking)> {
        let sources =
            self.flags.template.iter().map(|template| engine::read(&template.input)).collect::<Result<Vec<_>>>()?;
        // A secret that a higher layer hides may still be in the old file.
        let trees = snapshot
            .layers()
            .into_iter()
            .map(|layer| layer.value)
            .filter(Value::contains_secret)
            .chain([snapshot.root().clone()]);
        let trees = Value::from(trees.map(|tree| self.reveal.apply(&tree)).collect::<Vec<_>>());
        let mut masking = Masking::new(&trees, sources.iter().map(String::as_str));
        let context = Arc::new(Context { snapshot: snapshot.clone(), delimiter: self.delimiter.clone() });
        let mut all = Vec::new();
        for (template, source) in self.flags.template.iter().zip(&sources) {
            let text = engine::render(&template.input, source, &context, &masking)?;
            masking.learn_output(&text);
            all.push(Rendered {
                target: Target::open(&template.output, template.mode.or(self.flags.mode).unwrap_or(PRIVATE))?,
                text,
            });
        }
        Ok((all, masking))
    }

    /// What writing would change, as a unified diff.
    pub(crate) fn difference(&self, snapshot: &Arc<Snapshot>) -> Result<String> {
        let (all, masking) = self.render(snapshot)?;
        let of_file = |Rendered { target, text }: &Rendered| {
            let old = String::from_utf8_lossy(target.old.as_deref().unwrap_or_default());
            format!("--- {0}\n+++ {0}\n{1}", target.path.display(), masking.difference(&old, text))
        };
        Ok(all.iter().filter(|rendered| rendered.is_new()).map(of_file).collect())
    }

    /// Another one for the same templates, which has seen nothing yet.
    pub(crate) fn twin(&self) -> Self {
        let flags = self.flags.clone();
        let delimiter = self.delimiter.clone();
        let first = self.first.clone();
        let masking = Masking::default();
        let seen = Vec::new();
        Self { flags, reload: None, delimiter, reveal: self.reveal, first, masking, seen, is_reload_owed: false }
    }

    /// Renders and checks, and replaces nothing.
    pub(crate) async fn try_out(&self, snapshot: &Arc<Snapshot>) -> Result<()> {
        let (all, mut masking) = self.render(snapshot)?;
        self.stage_and_check(&all, &mut masking).await.map(drop)
    }

    async fn stage_and_check<'a>(
        &self,
        all: &'a [Rendered],
        masking: &mut Masking,
    ) -> Result<Vec<(usize, &'a Target, TempPath)>> {
        let mut staged = Vec::new();
        for Rendered { target, .. } in all {
            masking.learn_output(&String::from_utf8_lossy(target.old.as_deref().unwrap_or_default()));
            // No check that is still running can be older.
            target.remove_leftovers(self.flags.command_timeout.saturating_mul(all.len() as u32 + 1));
        }
        for (place, rendered) in all.iter().enumerate().filter(|(_, rendered)| rendered.is_new()) {
            staged.push((place, &rendered.target, rendered.target.stage(rendered.text.as_bytes())?));
        }
        for (count, (place, target, file)) in staged.iter().enumerate() {
            match &self.flags.check[..] {
                [] => {}
                [for_all] if count > 0 && !for_all.contains("{}") => {}
                checks => self.check(&checks[*place % checks.len()], target, file, masking).await?,
            }
        }
        Ok(staged)
    }

    /// On an error, every file is as it was.
    pub(crate) async fn write(&mut self, snapshot: &Arc<Snapshot>) -> Result<Files> {
        self.seen = self.stamps();
        let (all, mut masking) = self.render(snapshot)?;
        let staged = self.stage_and_check(&all, &mut masking).await?;
        for rendered in all.iter().filter(|rendered| !rendered.is_new()) {
            rendered.target.correct_mode()?;
        }
        let files = if staged.is_empty() { Files::Unchanged } else { Files::Changed };
        if files == Files::Changed && self.reload.is_some() {
            ReloadOwed::beside(&self.first).mark()?;
        }
        replace_all(staged.into_iter().map(|(_, target, file)| (target, file)))?;
        self.is_reload_owed |= files == Files::Changed;
        self.masking = masking;
        // A template that was changed during the check is still news.
        for (seen, template) in self.seen.chunks_mut(2).zip(&self.flags.template) {
            seen[1] = stamp(&template.output);
        }
        Ok(files)
    }

    async fn check(&self, command: &str, target: &Target, file: &Path, masking: &Masking) -> Result<()> {
        let finished =
            shell::run(&shell::with_file(command, file), &[], self.flags.command_timeout, target.folder()).await;
        let finished = finished.map_err(|error| file_error(&target.path, &error))?;
        let Some(failure) = finished.failure else { return Ok(()) };
        // With the real name, the same failure reads the same each time.
        let said = (finished.stdout + &finished.stderr).replace(&*file.to_string_lossy(), "{}");
        let message = with_output(&format!("the check {failure}, so no file was replaced"), &masking.message(&said));
        Err(Error::new(ErrorKind::Invalid, message).in_source(target.path.display()))
    }

    /// Runs the reload command, if files have changed since it last worked.
    pub(crate) async fn reload(&mut self) -> Result<()> {
        let Some(command) = self.reload.as_ref().filter(|_| self.is_reload_owed) else { return Ok(()) };
        let finished = shell::run(command, &[], self.flags.command_timeout, &self.first.with_file_name("")).await;
        let finished = finished.map_err(|error| file_error(&self.first, &error))?;
        let [stdout, stderr] = [finished.stdout, finished.stderr].map(|said| self.masking.message(&said));
        if let Some(failure) = finished.failure {
            let message = with_output(&format!("the files are written, but the reload {failure}"), &(stdout + &stderr));
            return Err(Error::new(ErrorKind::Io, message));
        }
        // Nobody has to be listening.
        print_bytes(stdout.as_bytes()).ok();
        if !stderr.is_empty() {
            note(stderr.trim_end());
        }
        self.is_reload_owed = false;
        ReloadOwed::beside(&self.first).clear()
    }
}

fn with_output(message: &str, output: &str) -> String {
    std::iter::once(message).chain(output.lines()).collect::<Vec<_>>().join("\n  ")
}

fn replace_all<'a>(staged: impl Iterator<Item = (&'a Target, TempPath)>) -> Result<()> {
    let mut done: Vec<&Target> = Vec::new();
    for (target, file) in staged {
        if let Err(error) = target.replace_with(file) {
            for failure in done.iter().filter_map(|target| target.put_back().err()) {
                report_error(&failure);
            }
            return Err(error);
        }
        done.push(target);
    }
    for target in done {
        note(format_args!("wrote {}", target.path.display()));
    }
    Ok(())
}
