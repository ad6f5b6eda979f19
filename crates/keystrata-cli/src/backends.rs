//! What the command needs to know of each kind of store. All of it comes from the stores' descriptors.

use keystrata::provider::Descriptor;
use keystrata::store::{Store, descriptors};
use keystrata::{ErrorKind, Result};
use keystrata_io::files::io_error;

pub(crate) fn backend_help() -> String {
    let mut names: Vec<&str> = descriptors().iter().map(|descriptor| descriptor.name).collect();
    let last = names.pop().unwrap_or_default();
    format!("{} or {last}", names.join(", "))
}

/// The kind of store that `backend` names.
fn descriptor(backend: &str) -> Option<Descriptor> {
    descriptors().into_iter().find(|known| known.name == backend || known.aliases.contains(&backend))
}

/// Whether `backend` is a kind of store, even one that is not compiled in.
pub(crate) fn is_known(backend: &str) -> bool {
    descriptor(backend).is_some()
        || Store::new(backend, "").client().is_err_and(|error| error.kind() == ErrorKind::Unsupported)
}

pub(crate) fn is_folder(backend: &str) -> bool {
    descriptor(backend).is_some_and(|descriptor| descriptor.is_folder)
}

/// The vendor's variables that name a store of this kind, in order of precedence.
pub(crate) fn address_variables(backend: &str) -> Vec<&'static str> {
    descriptor(backend).map(|known| [known.endpoint_variables, known.context_variables].concat()).unwrap_or_default()
}

/// Makes the folder that a write is about to fill, since a missing one reads as a store that is down.
pub(crate) fn create_folder(backend: &str, endpoint: Option<&str>) -> Result<()> {
    match endpoint {
        Some(folder) if is_folder(backend) => {
            std::fs::create_dir_all(folder).map_err(|error| io_error(folder.as_ref(), &error))
        }
        _ => Ok(()),
    }
}

/// Whether one server has both kinds of store, as etcd has two APIs. Their vendor then names them by one variable.
pub(crate) fn share_a_server(one: &str, other: &str) -> bool {
    one == other || address_variables(one).iter().any(|variable| address_variables(other).contains(variable))
}
