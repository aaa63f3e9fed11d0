//! Ends connections whose client has stopped talking or listening.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use keywell_transport::SlowReader;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep, sleep},
};

/// How long an HTTP/2 client may be silent before it is pinged.
pub const PING_INTERVAL: Duration = Duration::from_secs(30);
/// What hyper reads, without any timeout, to tell HTTP/2 from HTTP/1.
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

#[derive(Clone)]
pub struct Patience {
    /// For the first bytes.
    pub greeting: Duration,
    /// For a blocked write, or the answer to a ping.
    pub silence: Duration,
    /// Whether a client also gets the time to read what it was sent, slowly.
    pub suits_slow_readers: bool,
    /// Set while a new connection waits for a place. Nobody gets that time then, since a slow
    /// reader looks just like one that has stopped.
    pub is_crowded: Arc<AtomicBool>,
}

impl Patience {
    /// Ready at the first tick of `timer` at which `reader` has no excuse.
    fn poll_end(
        &self,
        timer: &mut Pin<Box<Sleep>>,
        reader: SlowReader,
        cx: &mut Context<'_>,
    ) -> Poll<io::Error> {
        loop {
            ready!(timer.as_mut().poll(cx));
            let (now, due) = (Instant::now(), reader.done_at() + self.silence);
            if now >= due || !self.suits_slow_readers || self.is_crowded.load(Ordering::Relaxed) {
                return Poll::Ready(io::ErrorKind::TimedOut.into());
            }
            timer.as_mut().reset(due.min(now + self.silence));
        }
    }
}

/// A socket that fails when a write, the first bytes, or the answer to a ping take too long.
pub struct Impatient<S> {
    socket: S,
    patience: Patience,
    reader: SlowReader,
    awaited: Awaited,
    read_timer: Pin<Box<Sleep>>,
    blocked_write: Option<Pin<Box<Sleep>>>,
}

/// What the client owes.
#[derive(Clone, Copy)]
enum Awaited {
    /// Its first bytes, of which so many have come.
    Greeting { bytes: usize, is_http2: bool },
    /// Nothing that hyper doesn't time itself: this is HTTP/1, or TLS.
    Nothing,
    /// Any HTTP/2 frame, or else it is pinged.
    Frame,
    /// The answer to a ping, which is behind all that the reader was sent until then.
    Pong(SlowReader),
}

impl<S> Impatient<S> {
    pub fn new(socket: S, patience: Patience) -> Self {
        Self {
            socket,
            reader: SlowReader::caught_up(),
            awaited: Awaited::Greeting { bytes: 0, is_http2: true },
            read_timer: Box::pin(sleep(patience.greeting)),
            blocked_write: None,
            patience,
        }
    }

    fn watch_write(
        &mut self,
        cx: &mut Context<'_>,
        poll: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = &poll {
            self.reader.sent(*written.as_ref().unwrap_or(&0));
            self.blocked_write = None;
            return poll;
        }
        let silence = self.patience.silence;
        let timer = self.blocked_write.get_or_insert_with(|| Box::pin(sleep(silence)));
        self.patience.poll_end(timer, self.reader, cx).map(Err)
    }

    fn heard(&mut self, new: &[u8]) {
        self.awaited = match self.awaited {
            Awaited::Greeting { bytes, is_http2 } => {
                let is_http2 =
                    is_http2 && HTTP2_PREFACE[bytes..].iter().zip(new).all(|(a, b)| a == b);
                match bytes + new.len() {
                    bytes if bytes < HTTP2_PREFACE.len() => Awaited::Greeting { bytes, is_http2 },
                    _ if is_http2 => Awaited::Frame,
                    _ => Awaited::Nothing,
                }
            }
            Awaited::Nothing => Awaited::Nothing,
            Awaited::Frame | Awaited::Pong(_) => Awaited::Frame,
        };
        if let Awaited::Frame = self.awaited {
            self.read_timer.as_mut().reset(Instant::now() + PING_INTERVAL);
        }
    }

    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        match self.awaited {
            Awaited::Nothing => Poll::Pending,
            Awaited::Greeting { .. } => {
                self.read_timer.as_mut().poll(cx).map(|()| io::ErrorKind::TimedOut.into())
            }
            Awaited::Frame => {
                ready!(self.read_timer.as_mut().poll(cx));
                self.awaited = Awaited::Pong(self.reader);
                self.read_timer.as_mut().reset(Instant::now() + self.patience.silence);
                self.poll_silence(cx)
            }
            Awaited::Pong(reader) => self.patience.poll_end(&mut self.read_timer, reader, cx),
        }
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
        if poll.is_pending() {
            return self.poll_silence(cx).map(Err);
        }
        self.heard(&buf.filled()[before..]);
        poll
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
