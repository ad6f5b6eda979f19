//! A stream that is written as one `async` block.
//!
//! `async-stream` does this by a macro, for which the default features would build a second `syn`.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use futures_core::Stream;
use keystrata_core::Result;

use crate::lock;

/// Hands items to whoever reads the stream.
#[derive(Debug)]
pub struct Output<T>(Arc<Mutex<Option<T>>>);

impl<T> Output<T> {
    /// Returns when the next item is asked for.
    pub async fn give(&mut self, item: T) {
        *lock(&self.0) = Some(item);
        // The stream is ready at once with the item, so no one need be woken.
        poll_fn(|_| if lock(&self.0).is_some() { Poll::Pending } else { Poll::Ready(()) }).await;
    }
}

struct Generator<T, F> {
    given: Arc<Mutex<Option<T>>>,
    /// `None` once it has ended.
    body: Option<Pin<Box<F>>>,
}

impl<T, F: Future<Output = Option<T>>> Stream for Generator<T, F> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        let Poll::Ready(last) = body.as_mut().poll(context) else {
            return lock(&self.given).take().map_or(Poll::Pending, |item| Poll::Ready(Some(item)));
        };
        self.body = None;
        Poll::Ready(last)
    }
}

/// What `body` gives. It runs only while an item is being asked for.
pub fn generate<T, F: Future<Output = ()>>(body: impl FnOnce(Output<T>) -> F) -> impl Stream<Item = T> {
    let given = Arc::new(Mutex::new(None));
    let body = body(Output(given.clone()));
    let body = async move {
        body.await;
        None
    };
    Generator { given, body: Some(Box::pin(body)) }
}

/// Like [`generate`], and an error that `body` returns is the last item.
pub fn try_generate<T, F: Future<Output = Result<()>>>(
    body: impl FnOnce(Output<Result<T>>) -> F,
) -> impl Stream<Item = Result<T>> {
    let given = Arc::new(Mutex::new(None));
    let body = body(Output(given.clone()));
    Generator { given, body: Some(Box::pin(async move { body.await.err().map(Err) })) }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use futures_core::Stream;

    use super::try_generate;
    use crate::unreachable;

    #[test]
    fn it_runs_only_as_far_as_it_is_asked_and_ends_after_an_error() {
        let reached = &Cell::new(0);
        let is_open = &Cell::new(false);
        let mut stream = pin!(try_generate(|mut output| async move {
            for number in 1..3 {
                reached.set(number);
                output.give(Ok(number)).await;
            }
            std::future::poll_fn(|_| if is_open.get() { Poll::Ready(()) } else { Poll::Pending }).await;
            Err(unreachable("gone"))
        }));
        assert_eq!(reached.get(), 0);
        let mut next = || stream.as_mut().poll_next(&mut Context::from_waker(Waker::noop()));
        assert_eq!((next(), reached.get()), (Poll::Ready(Some(Ok(1))), 1));
        assert_eq!([next(), next()], [Poll::Ready(Some(Ok(2))), Poll::Pending]);
        is_open.set(true);
        assert_eq!([next(), next()], [Poll::Ready(Some(Err(unreachable("gone")))), Poll::Ready(None)]);
    }
}
