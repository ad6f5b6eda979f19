//! What every command is given.

use clap::ArgMatches;
use keystrata::manage::Documents;

use crate::keys::{Access, KeyFlags};
use crate::store::StoreFlags;

/// The flags that every command has.
pub(crate) struct Invocation<'a> {
    pub(crate) store: StoreFlags,
    pub(crate) keys: KeyFlags,
    /// The command's own arguments, which still know their order.
    pub(crate) matches: &'a ArgMatches,
}

impl Invocation<'_> {
    pub(crate) fn documents(&self, access: Access<'_>) -> keystrata::Result<Documents> {
        self.keys.documents(self.store.client()?, access)
    }
}
