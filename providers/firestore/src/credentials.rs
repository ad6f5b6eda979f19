//! Google's credentials files, of which only some kinds can be used.

use std::path::{Path, PathBuf};

use gcp_auth::CustomServiceAccount;
use keystrata_core::store_options::Environment;
use keystrata_core::{Error, Result};
use keystrata_io::denied;
use keystrata_io::files::read_credential;

/// The kinds that Google writes. Any other word is not repeated, in case the file is something else.
const KINDS: [&str; 5] = [
    "authorized_user",
    "external_account",
    "external_account_authorized_user",
    "gdch_service_account",
    "impersonated_service_account",
];

fn kind_of(text: &str) -> Option<&'static str> {
    let file: serde_json::Value = serde_json::from_str(text).ok()?;
    KINDS.into_iter().find(|kind| file["type"] == *kind)
}

fn unsupported(path: &Path, kind: &str) -> Error {
    denied(format!("{} holds credentials of the type `{kind}`, which is not supported", path.display())).with_remedy(
        "give a service-account key, or a token file that is kept current with `gcloud auth print-access-token`",
    )
}

pub(crate) async fn service_account(path: &Path) -> Result<CustomServiceAccount> {
    let text = read_credential(path).await?;
    // The parser's message could quote the key.
    CustomServiceAccount::from_json(text.expose()).map_err(|_| match kind_of(text.expose()) {
        Some(kind) => unsupported(path, kind),
        None => denied(format!("{} is not a service-account key", path.display())),
    })
}

/// Where `gcloud auth application-default login` writes.
pub(crate) fn default_file(environment: &Environment) -> Result<Option<PathBuf>> {
    let home = environment.get("HOME")?.map(|home| Path::new(home).join(".config"));
    let folder = if cfg!(windows) { environment.get("APPDATA")?.map(PathBuf::from) } else { home };
    Ok(folder.map(|folder| folder.join("gcloud/application_default_credentials.json")))
}

/// Refuses a default file of an unsupported kind. The search for default credentials would pass over it,
/// and go on as someone else.
pub(crate) async fn check_default_file(path: &Path) -> Result<()> {
    let kind = read_credential(path).await.ok().and_then(|text| kind_of(text.expose()));
    if let Some(kind) = kind
        && kind != "authorized_user"
    {
        return Err(unsupported(path, kind));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_kind_that_cannot_be_used_is_named() {
        let here = keystrata_test_support::Workspace::default();
        for kind in KINDS {
            let file = here.write("file.json", format!(r#"{{"type": "{kind}"}}"#));
            assert!(service_account(&file).await.is_err_and(|error| error.message().contains(kind)));
            let as_default = check_default_file(&file).await;
            assert_eq!(as_default.is_err_and(|error| error.message().contains(kind)), kind != "authorized_user");
        }
    }

    #[tokio::test]
    async fn a_missing_default_file_is_no_error() {
        let here = keystrata_test_support::Workspace::default();
        assert_eq!(check_default_file(&here.path("none")).await, Ok(()));
    }
}
