//! How long a connection may keep the port waiting.
//!
//! hyper has one limit for the wait between requests and for a request's head. A proxy's spare connection
//! needs minutes of the first, or a post that meets our close gets 502. A slow sender must not get that long.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};

#[derive(Clone, Copy)]
enum Phase {
    /// Waiting for a request's first byte, until then.
    Idle(Instant),
    /// Waiting for the rest of its head, until then.
    Head(Instant),
    Answering,
}

pub struct Patience {
    request: Duration,
    idle: Duration,
    phase: Mutex<Phase>,
}

impl Patience {
    pub fn new(request: Duration, idle: Duration) -> Self {
        // No clock can be set further ahead than its type allows.
        let [request, idle] = [request, idle].map(|limit| limit.min(Duration::from_secs(365 * 24 * 3600)));
        Self { request, idle, phase: Mutex::new(Phase::Idle(Instant::now() + request)) }
    }

    /// No limit of this kind runs while `answer` does.
    pub async fn during<T>(&self, answer: impl Future<Output = T>) -> T {
        *self.phase.lock() = Phase::Answering;
        let answer = answer.await;
        *self.phase.lock() = Phase::Idle(Instant::now() + self.idle);
        answer
    }

    /// Returns when the time is up. It is polled after the connection, in its task, so it sees each new phase.
    pub async fn run_out(&self) {
        let mut alarm = pin!(sleep(self.request));
        poll_fn(|context| {
            let (Phase::Idle(until) | Phase::Head(until)) = *self.phase.lock() else { return Poll::Pending };
            // An alarm that is early is left to ring, which spares setting it for each request.
            if until < alarm.deadline() || alarm.is_elapsed() && until > alarm.deadline() {
                alarm.as_mut().reset(until);
            }
            match alarm.as_mut().poll(context) {
                Poll::Ready(()) if until > alarm.deadline() => {
                    context.waker().wake_by_ref();
                    Poll::Pending
                }
                rung => rung,
            }
        })
        .await;
    }

    fn heard(&self) {
        let mut phase = self.phase.lock();
        if let Phase::Idle(_) = *phase {
            *phase = Phase::Head(Instant::now() + self.request);
        }
    }
}

/// A stream that tells its [`Patience`] when bytes arrive.
pub struct Watched<'a>(pub &'a mut TcpStream, pub &'a Patience);

impl AsyncRead for Watched<'_> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut *self.0).poll_read(context, buffer);
        // Some clients send a line end after the body, which begins no request.
        if buffer.filled().iter().any(|byte| !byte.is_ascii_whitespace()) {
            self.1.heard();
        }
        read
    }
}

impl AsyncWrite for Watched<'_> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0).poll_shutdown(context)
    }
}
