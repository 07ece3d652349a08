//! The API's listening socket and its connections.
//!
//! A client that stops sending, or stops reading, is disconnected after a timeout.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep, timeout};

use super::limits::Limits;
use crate::api::error::ApiError;
use crate::drain::{Drain, Stage};
use crate::wire::SPARE_SOCKETS;

/// The header that carries pghold's version, on every response.
pub const VERSION_HEADER: &str = "pghold-version";

/// How long to read and discard a refused client's input. Closing with unread input sends a TCP
/// reset, which can make the client lose the response.
const LINGER: Duration = Duration::from_secs(1);

/// Accepts connections until dropped.
pub async fn serve(listener: TcpListener, router: Router, drain: Drain, limits: Limits) {
    let most = limits.max_http_connections;
    let [slots, spare] = [most, SPARE_SOCKETS].map(|count| Arc::new(Semaphore::new(count)));
    loop {
        let (stream, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            // Most likely out of file descriptors, until some connection ends.
            Err(error) => {
                tracing::warn!(%error, "cannot accept an HTTP connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let socket = |_slot| Socket {
            stream,
            address: from.ip().to_canonical(),
            send_timeout: limits.http_send_timeout,
            stalled: None,
            _slot,
        };
        if let Ok(slot) = slots.clone().try_acquire_owned() {
            tokio::spawn(run_connection(socket(slot), router.clone(), drain.clone(), limits));
        } else if let Ok(slot) = spare.clone().try_acquire_owned() {
            let message = format!(
                "pghold is at its limit of {most} HTTP connections (--max-http-connections)"
            );
            let status = StatusCode::SERVICE_UNAVAILABLE;
            tokio::spawn(socket(slot).refuse(ApiError::new(
                status,
                "too_many_connections",
                message,
            )));
        }
    }
}

async fn run_connection(socket: Socket, router: Router, drain: Drain, limits: Limits) {
    let (address, router) = (socket.address, TowerToHyperService::new(router));
    let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(address);
        router.call(request)
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(limits.http_request_timeout)
        .serve_connection(TokioIo::new(socket), service)
        .with_upgrades();
    // A connection accepted during the drain stays open, so that its request gets a 503.
    let stage = if drain.stage() == Stage::Serving { Stage::Draining } else { Stage::Ending };
    let _busy = (stage == Stage::Draining).then_some(drain.enter().await);
    let ended = match drain.before(stage, &mut connection).await {
        Some(ended) => ended,
        None => {
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        }
    };
    // Send a 408 only if part of a request arrived. An idle connection is just closed.
    if ended.is_err_and(|error| error.is_timeout())
        && let Some(parts) = connection.into_parts().filter(|parts| !parts.read_buf.is_empty())
    {
        parts.io.into_inner().refuse(limits.too_slow()).await;
    }
}

/// A client's socket and its connection slot, both of which outlast a WebSocket upgrade. A write
/// fails if it makes no progress for `send_timeout`.
struct Socket {
    stream: TcpStream,
    address: IpAddr,
    send_timeout: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
    _slot: OwnedSemaphorePermit,
}

impl Socket {
    /// Writes an error response by hand, for when hyper has no request to respond to.
    async fn refuse(mut self, error: ApiError) {
        let (body, version) = (json!(error).to_string(), env!("CARGO_PKG_VERSION"));
        let answer = format!(
            "HTTP/1.1 {}\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\
            retry-after: 1\r\nconnection: close\r\n{VERSION_HEADER}: {version}\r\n\r\n{body}",
            error.status,
            body.len()
        );
        let send_and_close = async {
            self.write_all(answer.as_bytes()).await?;
            self.shutdown().await?;
            tokio::io::copy(&mut self, &mut tokio::io::sink()).await
        };
        let _ = timeout(LINGER, send_and_close).await;
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, address, send_timeout, stalled, .. } = &mut *self;
        if let Poll::Ready(written) = Pin::new(stream).poll_write(cx, buf) {
            *stalled = None;
            return Poll::Ready(written);
        }
        ready!(stalled.get_or_insert_with(|| Box::pin(sleep(*send_timeout))).as_mut().poll(cx));
        tracing::warn!(%address, "dropping a client that read nothing for {send_timeout:?} (--http-send-timeout)");
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
