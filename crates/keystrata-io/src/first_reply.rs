//! Learning whether a server has accepted our certificate.
//!
//! Under TLS 1.3 the client's handshake ends before the server has judged it, so a refusal comes
//! as the answer to our first bytes. HTTP/2 would pass that on as text, or as a closed connection.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;

/// A stream that reports the TLS error, if any, that its first read ends in.
pub(crate) struct FirstReply<S> {
    stream: S,
    /// The channel for the report, or `None` once the first read is over.
    report: Option<mpsc::Sender<Option<rustls::Error>>>,
}

impl<S> FirstReply<S> {
    pub(crate) fn new(stream: S, report: mpsc::Sender<Option<rustls::Error>>) -> Self {
        Self { stream, report: Some(report) }
    }

    /// A server that refuses us also hangs up. A write that fails for that is passed over, so
    /// that the read which is under way can say why.
    fn unless_unanswered<T>(&self, outcome: io::Result<T>, instead: T) -> io::Result<T> {
        if outcome.is_err() && self.report.is_some() { Ok(instead) } else { outcome }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for FirstReply<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let outcome = ready!(Pin::new(&mut self.stream).poll_read(context, buffer));
        if let Some(report) = self.report.take() {
            let cause = outcome.as_ref().err().and_then(io::Error::get_ref);
            // Nobody waits for the report of a channel's later connections.
            report.try_send(cause.and_then(|cause| cause.downcast_ref().cloned())).ok();
        }
        Poll::Ready(outcome)
    }
}

impl<S> Drop for FirstReply<S> {
    fn drop(&mut self) {
        if let Some(report) = &self.report {
            report.try_send(None).ok();
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for FirstReply<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let outcome = ready!(Pin::new(&mut self.stream).poll_write(context, bytes));
        Poll::Ready(self.unless_unanswered(outcome, bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = ready!(Pin::new(&mut self.stream).poll_flush(context));
        Poll::Ready(self.unless_unanswered(outcome, ()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
