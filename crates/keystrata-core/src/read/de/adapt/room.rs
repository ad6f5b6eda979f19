//! Probing takes far more stack for each level than reading does, so a deep value gets its own.

use std::cell::Cell;
use std::thread;

use crate::read::de::fault::Read;
use crate::{Error, ErrorKind, Value};

/// A depth that is beyond any ordinary configuration, and shallow enough for any thread's stack.
const SHALLOW: usize = 24;
/// The stack for one level of nesting, which is several times what an unoptimized build needs.
const STACK_PER_LEVEL: usize = 256 << 10;

thread_local!(static HAS_ROOM: Cell<bool> = const { Cell::new(false) });

fn depth(value: &Value) -> usize {
    value.children().map(depth).max().map_or(0, |within| within + 1)
}

pub(super) fn with_room_for<T: Send>(value: &Value, work: impl FnOnce() -> Read<T> + Send) -> Read<T> {
    let levels = if HAS_ROOM.get() { 0 } else { depth(value) };
    if levels <= SHALLOW {
        return work();
    }
    let work = || {
        HAS_ROOM.set(true);
        work()
    };
    thread::scope(|scope| match thread::Builder::new().stack_size(levels * STACK_PER_LEVEL).spawn_scoped(scope, work) {
        Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        Err(error) => {
            let message = format!("no thread could be started to read {levels} levels of nesting: {error}");
            Err(Error::new(ErrorKind::Limit, message).with_remedy("nest it less deeply").into())
        }
    })
}
