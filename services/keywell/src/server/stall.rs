//! Ends connections whose client has stopped talking or listening.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

/// What hyper reads, without any timeout, to tell HTTP/2 from HTTP/1.
const HTTP2_PREFACE_BYTES: usize = 24;

/// A socket that fails when a write, or the first bytes, take too long.
pub struct Impatient<S> {
    socket: S,
    patience: Duration,
    bytes_read: usize,
    greeting: Option<Pin<Box<Sleep>>>,
    blocked_write: Option<Pin<Box<Sleep>>>,
}

impl<S> Impatient<S> {
    pub fn new(socket: S, patience: Duration, greeting: Duration) -> Self {
        let greeting = Some(Box::pin(sleep(greeting)));
        Self { socket, patience, bytes_read: 0, greeting, blocked_write: None }
    }

    fn watch_write<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if poll.is_ready() {
            self.blocked_write = None;
            return poll;
        }
        let patience = self.patience;
        ready!(
            self.blocked_write.get_or_insert_with(|| Box::pin(sleep(patience))).as_mut().poll(cx)
        );
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Impatient<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let poll = Pin::new(&mut self.socket).poll_read(cx, buf);
        self.bytes_read += buf.filled().len() - before;
        if self.bytes_read >= HTTP2_PREFACE_BYTES {
            self.greeting = None;
        }
        match &mut self.greeting {
            Some(greeting) if poll.is_pending() => {
                greeting.as_mut().poll(cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
            }
            _ => poll,
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Impatient<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.socket).poll_write(cx, buf);
        self.watch_write(cx, poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.socket).poll_write_vectored(cx, bufs);
        self.watch_write(cx, poll)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
