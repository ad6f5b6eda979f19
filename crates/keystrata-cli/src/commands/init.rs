//! The `init` command.

use std::path::{Path, PathBuf};

use clap::Args;
use keystrata::format::Formats;
use keystrata::{Error, ErrorKind, Limits, Result, Value};
use keystrata_io::files::{AtomicWrite, read_optional};
use serde_json::{Value as Json, json};

use crate::invocation::Invocation;
use crate::keys::SignFlags;
use crate::output::{Outcome, OutputFlags, note, usage};
use crate::project::{self, FILE_NAME, ProjectContext};
use crate::quoting::is_stand_in;

const READERS_EXAMPLE: &str = "
# Who can read the keys beneath a prefix, in place of `keyring`:
# [readers]
# \"/config/billing/\" = [\"keys/ops.pub\", \"keys/billing.pub\"]
";

#[derive(Args)]
pub(crate) struct Init {
    /// The JSON Schema that documents must satisfy
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    /// A plain key or tree to read when no layer is given
    #[arg(long, value_name = "PATH")]
    remote: Vec<String>,
    /// An encrypted key or tree to read when no layer is given
    #[arg(long, value_name = "PATH")]
    secure_remote: Vec<String>,
    #[command(flatten)]
    signing: SignFlags,
    #[command(flatten)]
    printing: OutputFlags,
}

impl Init {
    pub(crate) fn run(self, invocation: &Invocation<'_>, name: Option<&str>) -> Outcome {
        let file = Path::new(FILE_NAME);
        let name = name.unwrap_or("default");
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
            return Err(usage("that cannot be the name of a context", "use letters, digits, `-` and `_`").into());
        }
        let start = match read_optional(file, &Limits::default())? {
            Some(_) if project::read(file)?.contexts.contains_key(name) => {
                let error = Error::new(ErrorKind::Conflict, "it already has that context, and is never overwritten");
                return Err(error
                    .in_source(FILE_NAME)
                    .with_remedy("edit it, or add another with --context NAME")
                    .into());
            }
            Some(existing) => String::from_utf8_lossy(&existing).trim_end().to_owned() + "\n",
            None => format!(
                "# Flags and variables beat this file. Paths start here. It holds no secret.\ncontext = \"{name}\"\n\n\
                 # Refuse a write that changes who can read a value; `keystrata rotate` is how that is done.\n\
                 same_readers = true\n{READERS_EXAMPLE}"
            ),
        };
        let text = format!("{start}\n{}", table(name, &self.context(invocation)?)?);
        project::parse(file, &text)?;
        AtomicWrite::default().write(file, text.as_bytes())?;
        #[cfg(unix)]
        keep_others_from_writing(file).map_err(|error| keystrata_io::files::io_error(file, &error))?;
        let above = std::env::current_dir()?
            .ancestors()
            .skip(1)
            .map(|folder| folder.join(FILE_NAME))
            .find(|file| file.exists());
        if let Some(hidden) = above {
            note(format_args!("notice: in this folder, nothing of {} applies any more", hidden.display()));
        }
        if let Some(flag) = invocation.store.flag_that_no_project_holds() {
            note(format_args!("{flag} is not recorded; go on giving it, or use the store's own variable"));
        }
        self.printing
            .print(json!({ "file": FILE_NAME, "context": name }), [format!("{FILE_NAME} has the context `{name}`")])
    }

    fn context(&self, invocation: &Invocation<'_>) -> Result<ProjectContext> {
        let keys = &invocation.keys;
        if keys.public.is_flag() && keys.public.file().is_none() {
            return Err(usage("a project file holds the paths of keyrings, and no key", "put the recipient in a file"));
        }
        let context = ProjectContext {
            keyring: keys.public.lasting_file(),
            secret_keyring: keys.secret.lasting_file(),
            trusted_signers: keys.trusted.as_ref().and_then(|trusted| trusted.lasting_file()),
            sign_with: keys.signer(&self.signing).and_then(|signer| signer.lasting_file()),
            schema: self.schema.clone(),
            remote: self.remote.clone(),
            secure_remote: self.secure_remote.clone(),
            ..invocation.store.as_context()?
        };
        let files = [
            &context.trusted_signers,
            &context.sign_with,
            &context.schema,
            &context.tls_ca,
            &context.tls_cert,
            &context.tls_key,
        ];
        let missing = files
            .into_iter()
            .chain([&context.keyring, &context.secret_keyring])
            .flatten()
            .find(|file| is_stand_in(file))
            .cloned();
        match missing {
            Some(file) => Err(Error::new(ErrorKind::NotFound, "there is no such file")
                .in_source(file.display())
                .with_remedy("make it first")),
            None => Ok(context),
        }
    }
}

/// Writes the context as TOML, without its empty fields.
fn table(name: &str, context: &ProjectContext) -> Result<String> {
    let mut fields = serde_json::to_value(context).map_err(|error| Error::from_cause(ErrorKind::Usage, &error))?;
    if let Some(fields) = fields.as_object_mut() {
        fields.retain(|_, value| ![Json::Null, json!([]), json!({})].contains(value));
    }
    let tree = Value::from_serialize(&json!({ "contexts": { name: fields } }))?;
    Ok(String::from_utf8_lossy(&Formats::default().write("toml", &tree)?).into_owned())
}

/// Takes away others' right to write, since a file made under a umask of 0 would not be obeyed.
#[cfg(unix)]
fn keep_others_from_writing(file: &Path) -> std::io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    std::fs::set_permissions(file, PermissionsExt::from_mode(file.metadata()?.permissions().mode() & !0o002))
}
