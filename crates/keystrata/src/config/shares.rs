//! A file's share in a list that several sources add to.

use std::path::Path;

use keystrata_core::internal::{Layer, is_fallback};
use keystrata_core::{Error, ErrorKind, KeyPath, Level, Result, Snapshot, Value, View};

use super::journal::Edit;
use crate::engine::occurrence::value_at;

/// Rewrites `edit` to cover only the items of `file`, so that the other sources' items are not written too, or written
/// over.
pub(super) fn for_own_items(mut edit: Edit, file: &Path, snapshot: &Snapshot) -> Result<Edit> {
    let rules = snapshot.rules();
    for pattern in &rules.appended {
        for list in rules.expand(snapshot.root(), pattern)? {
            let is_related =
                list.segments().zip(edit.path.segments()).all(|(one, other)| rules.is_same_key(one, other));
            if is_related && let Some(others) = OtherItems::around(file, &list, snapshot)? {
                edit = others.leave_out(edit, &list, snapshot)?;
            }
        }
    }
    Ok(edit)
}

/// The items that come before and after those of a file.
struct OtherItems {
    before: Vec<Value>,
    own: usize,
    after: Vec<Value>,
}

impl OtherItems {
    /// Finds the other sources' items in `list`. Returns `None` if no source reads the file.
    fn around(file: &Path, list: &KeyPath, snapshot: &Snapshot) -> Result<Option<Self>> {
        let mut layers = snapshot.layers();
        layers.retain(|layer| layer.level != Level::OVERRIDE);
        layers.reverse();
        let resolved = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
        let Some(position) = layers.iter().rposition(|layer| resolved(Path::new(&layer.source)) == resolved(file))
        else {
            return Ok(None);
        };
        let items_of_lowest = |count: usize| -> Result<Vec<Value>> {
            let lowest =
                layers[..count].iter().map(|it| Layer::new(it.source.as_str().into(), it.level, it.value.clone()));
            let merged = Snapshot::build(lowest.collect(), snapshot.rules().clone(), None)?;
            Ok(value_at(&merged, list)?.filter(|list| !is_fallback(list)).map(|list| items(&list)).unwrap_or_default())
        };
        let before = items_of_lowest(position)?;
        let with_own = items_of_lowest(position + 1)?.len();
        let after = items_of_lowest(layers.len())?.into_iter().skip(with_own).collect();
        Ok(Some(Self { own: with_own.saturating_sub(before.len()), before, after }))
    }

    fn leave_out(&self, Edit { path, mut value }: Edit, list: &KeyPath, snapshot: &Snapshot) -> Result<Edit> {
        let refusal = || {
            Error::new(ErrorKind::Unsupported, "the change is to an item that another source adds to this list")
                .at_key(&path)
                .with_remedy("change the item there, and unset it here")
        };
        let mut beneath = path.segments().skip(list.segments().len());
        if let Some(index) = beneath.next() {
            let own_index = index.parse::<usize>().ok().and_then(|index| index.checked_sub(self.before.len()));
            let own_index = own_index.filter(|index| *index < self.own || self.after.is_empty()).ok_or_else(refusal)?;
            return Ok(Edit { path: list.child(&own_index.to_string()).join(&beneath.collect()), value });
        }
        let within: KeyPath = list.segments().skip(path.segments().len()).collect();
        if let Some(value) = &mut value
            && let Some(View::List(all)) = value.get_path(&within).map(Value::view)
        {
            let own = all.strip_prefix(&self.before[..]).and_then(|rest| rest.strip_suffix(&self.after[..]));
            let own = Value::from(own.ok_or_else(refusal)?.to_vec());
            if within.is_root() {
                *value = own;
            } else {
                value.set_path(&within, own, snapshot.rules().case)?;
            }
        }
        Ok(Edit { path: path.clone(), value })
    }
}

fn items(list: &Value) -> Vec<Value> {
    if let View::List(items) = list.view() { items.to_vec() } else { Vec::new() }
}
