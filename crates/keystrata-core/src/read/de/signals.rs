//! What the reader tells itself while a type is running.
//!
//! The type's own code stands between the sender and the receiver, and may swallow or reword any error. So the signals
//! travel beside the errors, and are acted on whatever the type returns.

use std::cell::Cell;

/// Serde is taking a value whole before it looks at the type.
pub(super) const BUFFERED: u8 = 1;
/// The run was cut short, since the value cannot be given as it is written.
pub(super) const CUT_SHORT: u8 = 1 << 1;
/// A scalar was refused by a type that it converts to, as `"7"` does to a number.
pub(super) const CONVERTIBLE: u8 = 1 << 2;
/// Something was refused that only we can read, such as `5s`, or a name in another letter case.
pub(super) const MISREAD: u8 = 1 << 3;
/// The type has no use for a map that longer names imply.
pub(super) const NOT_IMPLIED: u8 = 1 << 4;
/// A note was made that changes what the next run is given.
pub(super) const AGAIN: u8 = 1 << 5;

thread_local!(static RAISED: Cell<u8> = const { Cell::new(0) });

pub(super) fn raise(signals: u8) {
    RAISED.set(RAISED.get() | signals);
}

/// Runs `work`, and sets `heard` to the signals that it raised. They do not reach the outer read.
#[inline(always)]
pub(super) fn listen<T>(heard: &mut u8, work: impl FnOnce() -> T) -> T {
    /// A guard that gives the outer read its own signals back, even if the type panics.
    struct Listener<'a> {
        outer: u8,
        heard: &'a mut u8,
    }
    impl Drop for Listener<'_> {
        #[inline(always)]
        fn drop(&mut self) {
            *self.heard = RAISED.replace(self.outer);
        }
    }
    let _listener = Listener { outer: RAISED.replace(0), heard };
    work()
}
