//! The two ways in which the provider's redirect reaches the command: on loopback, or pasted.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::{Html, IntoResponse, Response};
use hookspan_connections::Login;
use tokio::net::TcpListener;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use url::{Host, Url};

/// How long the last page has to reach the browser.
const LAST_PAGE: Duration = Duration::from_secs(2);

/// A browser keeps a fragment to itself, so a script has to send it.
const SEND_FRAGMENT: &str = "<!doctype html><title>hookspan</title><p>Waiting for the login.</p><script>
if (location.hash) fetch(location.pathname, {method: 'POST', body: location.href})
  .then((reply) => reply.text())
  .then((text) => { document.querySelector('p').textContent = text; });
</script>";

/// An address that could be the redirect.
pub struct Answer {
    pub address: String,
    /// Waits to hear whether the login worked.
    pub browser: Option<oneshot::Sender<bool>>,
}

/// Reads addresses from standard input until one will do.
pub fn read_pasted(login: Login, answers: UnboundedSender<Answer>) {
    std::thread::spawn(move || {
        for address in std::io::stdin().lines().map_while(Result::ok).filter(|line| !line.trim().is_empty()) {
            match login.check(&address) {
                Ok(()) => return drop(answers.send(Answer { address, browser: None })),
                Err(problem) => eprintln!("Try again: {problem}"),
            }
        }
    });
}

/// A server at the `redirect_uri`.
pub struct Loopback {
    stop: oneshot::Sender<()>,
    server: JoinHandle<std::io::Result<()>>,
}

impl Loopback {
    /// None when the redirect does not come to this machine.
    pub async fn listen(login: &Login, answers: UnboundedSender<Answer>) -> std::io::Result<Option<Self>> {
        let Some(address) = loopback_address(&login.redirect_uri) else { return Ok(None) };
        let listener = TcpListener::bind(address).await?;
        let router = Router::new().fallback(visit).with_state((login.clone(), answers));
        let (stop, stopped) = oneshot::channel();
        let server = axum::serve(listener, router).with_graceful_shutdown(async { stopped.await.unwrap_or(()) });
        Ok(Some(Self { stop, server: tokio::spawn(server.into_future()) }))
    }

    pub async fn close(self) {
        drop(self.stop);
        let _ = tokio::time::timeout(LAST_PAGE, self.server).await;
    }
}

fn loopback_address(redirect_uri: &str) -> Option<(IpAddr, u16)> {
    let url = Url::parse(redirect_uri).ok().filter(|url| url.scheme() == "http")?;
    let ip: IpAddr = match url.host()? {
        Host::Domain(name) => (name == "localhost").then_some(Ipv4Addr::LOCALHOST)?.into(),
        Host::Ipv4(ip) => ip.into(),
        Host::Ipv6(ip) => ip.into(),
    };
    ip.is_loopback().then_some((ip, url.port_or_known_default()?))
}

async fn visit(State((login, answers)): State<(Login, UnboundedSender<Answer>)>, uri: Uri, body: String) -> Response {
    let sent_by_script = !body.is_empty();
    let address = if sent_by_script { body } else { uri.to_string() };
    let (status, text) = if login.check(&address).is_ok() && login.is_answered_by(&address) {
        let (browser, worked) = oneshot::channel();
        let _ = answers.send(Answer { address, browser: Some(browser) });
        match worked.await {
            Ok(true) => (StatusCode::OK, "You are logged in, and can close this page."),
            _ => (StatusCode::BAD_REQUEST, "The login failed. The terminal says why."),
        }
    } else if sent_by_script || address.contains("code=") || address.contains("error=") {
        // Any web page can send a browser here, so without the `state` only the person can vouch for it.
        (StatusCode::BAD_REQUEST, "If you have just logged in, paste this page's address into the terminal.")
    } else {
        return Html(SEND_FRAGMENT).into_response();
    };
    (status, [(header::CACHE_CONTROL, "no-store")], text).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_loopback_redirect_is_listened_for() {
        let port = |uri| loopback_address(uri).map(|(_, port)| port);
        assert_eq!(["http://localhost:1/a", "http://127.0.0.1", "http://[::1]:3"].map(port), [1, 80, 3].map(Some));
        assert_eq!(["https://localhost:1", "http://0.0.0.0:1", "http://app.example.com", "urn:a"].map(port), [None; 4]);
    }
}
