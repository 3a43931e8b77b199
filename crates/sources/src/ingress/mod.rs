//! The public port: connections, their limits, and the drain.
//!
//! A request is handled on its connection's own task, from the first byte to the answer. Hyper is told
//! that a client may close its half early, so it never drops a request whose client hung up, and a
//! publish that has begun always ends.

mod budget;
mod patience;
mod request;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Sources;
use patience::{Patience, Watched};
use request::Handler;

const MOST_CONNECTIONS: usize = 2048;

/// How many connections beyond the limit are told why at once. The rest are only closed.
const MOST_TURNED_AWAY: usize = 512;

/// The most that is read ahead on one connection, and the limit on a request's headers.
const READ_BUFFER: usize = 32 * 1024;

/// How long a client that is still sending gets to read its answer.
const LINGER: Duration = Duration::from_secs(5);

pub async fn serve(sources: Arc<Sources>, listener: TcpListener, idle: Duration, stop: CancellationToken) {
    let handler = Arc::new(Handler::new(sources));
    let (places, refusals) = (Arc::new(Semaphore::new(MOST_CONNECTIONS)), Arc::new(Semaphore::new(MOST_TURNED_AWAY)));
    let connections = TaskTracker::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                // Out of descriptors, most likely. Only a connection that ends can mend that.
                tracing::warn!("cannot accept a connection: {error}");
                stop.run_until_cancelled(sleep(Duration::from_millis(500))).await;
                continue;
            }
        };
        let (handler, stop) = (handler.clone(), stop.child_token());
        if let Ok(place) = places.clone().try_acquire_owned() {
            // Connections that only wait must leave room for those that bring something.
            let is_crowded = places.available_permits() < MOST_CONNECTIONS / 2;
            let request = handler.request_timeout();
            let patience = Patience::new(request, if is_crowded { idle.min(request) } else { idle });
            connections.spawn(async move {
                converse(stream, &handler, &patience, &stop).await;
                drop(place);
            });
        } else if let Ok(place) = refusals.clone().try_acquire_owned() {
            connections.spawn(async move {
                let reason = format!("the limit of {MOST_CONNECTIONS} open connections is reached: try again");
                hang_up(stream, &last_words("503 Service Unavailable", &reason), &stop).await;
                drop(place);
            });
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

async fn converse(mut stream: TcpStream, handler: &Handler, patience: &Patience, stop: &CancellationToken) {
    let _ = stream.set_nodelay(true);
    let service =
        service_fn(|request| async move { Ok::<_, Infallible>(patience.during(handler.answer(request)).await) });
    let mut connection = http1::Builder::new()
        .half_close(true)
        .writev(false)
        .max_buf_size(READ_BUFFER)
        .max_header_size(READ_BUFFER)
        .header_read_timeout(None)
        .serve_connection(TokioIo::new(Watched(&mut stream, patience)), service);
    let is_late = tokio::select! {
        biased;
        _ = &mut connection => false,
        () = patience.run_out() => true,
        () = stop.cancelled() => {
            std::pin::Pin::new(&mut connection).graceful_shutdown();
            // Only a client that does not send its request or read its answer can outlast this.
            let Ok(_) = timeout(handler.request_timeout() + LINGER, &mut connection).await else { return };
            false
        }
    };
    let has_begun_a_request = !connection.into_parts().read_buf.trim_ascii().is_empty();
    let words = match (is_late, has_begun_a_request) {
        (true, true) => last_words("408 Request Timeout", &handler.too_slow()),
        (true, false) => return,
        (false, _) => String::new(),
    };
    hang_up(stream, &words, stop).await;
}

/// An answer for a client with which hyper is not talking.
fn last_words(status: &str, reason: &str) -> String {
    let body = request::error_body(reason);
    let length = body.len();
    format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-type: application/json\r\ncontent-length: {length}\r\n\r\n{body}"
    )
}

/// Closing a socket with unread bytes resets it, and the client may then never see its 413. So what
/// it still sends is read and thrown away, for a while.
async fn hang_up(mut stream: TcpStream, words: &str, stop: &CancellationToken) {
    let linger = async {
        stream.write_all(words.as_bytes()).await?;
        let _ = stream.shutdown().await;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = stop.run_until_cancelled(timeout(LINGER, linger)).await;
}
