//! Decides whether a written key means a wanted name, and finds where a map or a tree spells a path.
//!
//! Keys keep the spelling that their source gave them, so merging, reading, aliases and secrets all ask here.
//!
//! | file       | answers                                                                     |
//! | ---------- | --------------------------------------------------------------------------- |
//! | `compare`  | Whether two names agree in case, in letters or word by word                 |
//! | `keys`     | Which keys of one map a name means                                          |
//! | `search`   | Where a tree spells a path: nested, as one key, by index or as a variable   |
//! | `pattern`  | Which paths a pattern with wildcards stands for                             |
//! | `fields`   | Where a map spells the fields of a struct                                   |
//! | `variable` | Which known keys a variable's name spells                                   |
//! | `guess`    | Which names a key could mean, where serde does not list a type's fields     |
//! | `edit`     | Which value to set or remove for a path                                     |

pub(crate) mod compare;
pub(crate) mod edit;
pub(crate) mod fields;
pub(crate) mod guess;
pub(crate) mod keys;
pub(crate) mod pattern;
pub(crate) mod search;
pub(crate) mod variable;
