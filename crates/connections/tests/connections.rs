//! Rules that a black-box test cannot provoke at will, and the messages for mistakes in the settings.

use std::sync::Arc;

use hookspan_config::{Diagnostics, Kind};
use hookspan_connections::{Connection, Context, KINDS, Reply, Request, Services, Transport};
use hookspan_core::{Failure, Trace};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

fn build(yaml: &str) -> Result<Arc<Connection>, String> {
    let state = hookspan_state::memory();
    let services = Services { store: state.store, leases: state.leases, transport: Transport::Network };
    let mut d = Diagnostics::new();
    let node = hookspan_config::parse(yaml, &mut d).unwrap();
    let kind = Kind::of(KINDS, "connection", &node, &mut d).unwrap();
    let connection =
        (kind.build)(&node.filtered(|key| !key.is_word("type")), &Context { name: "api".into(), services }, &mut d);
    connection.filter(|_| !d.has_errors()).ok_or(d.to_string())
}

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (listener, url)
}

/// Waits until a request has begun to arrive.
async fn next_request(listener: &TcpListener) -> TcpStream {
    let (mut stream, _) = listener.accept().await.unwrap();
    stream.read_u8().await.unwrap();
    stream
}

async fn answer(mut stream: TcpStream, body: &str) {
    let reply = format!("HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    stream.write_all(reply.as_bytes()).await.unwrap();
    stream.read_to_end(&mut Vec::new()).await.unwrap();
}

#[tokio::test]
async fn a_refresh_outlives_a_caller_that_is_cancelled() {
    let (provider, url) = listen().await;
    let oauth = format!("{{client_id: a, refresh_token: first, token_url: '{url}'}}");
    let connection = build(&format!("{{type: http, url: '{url}', oauth: {oauth}}}")).unwrap();
    let request = tokio::select! {
        request = next_request(&provider) => request,
        early = connection.authorization() => panic!("it ended with {early:?}"),
    };
    drop(provider);
    answer(request, r#"{"access_token":"rotated","refresh_token":"second"}"#).await;
    assert_eq!(connection.authorization().await.unwrap().unwrap().expose(), "Bearer rotated");
}

#[tokio::test]
async fn a_rate_limit_turns_away_a_new_attempt_but_not_one_that_has_begun() {
    let (service, url) = listen().await;
    tokio::spawn(async move {
        loop {
            answer(next_request(&service).await, "").await;
        }
    });
    let call = async |connection: &Connection, trace| connection.call(Request::get(""), trace, Reply::check).await;
    let traces: [Trace; 3] = Default::default();

    let slow = build(&format!("{{type: http, url: '{url}', rate_limit: 1/h}}")).unwrap();
    assert_eq!(call(&slow, &traces[0]).await, Ok(()));
    assert!(matches!(call(&slow, &traces[1]).await, Err(Failure::Throttled { gate, .. }) if gate == "api/rate"));

    let brisk = build(&format!("{{type: http, url: '{url}', rate_limit: 1/s}}")).unwrap();
    assert_eq!([call(&brisk, &traces[2]).await, call(&brisk, &traces[2]).await], [Ok(()), Ok(())]);
}

#[test]
fn each_mistake_in_the_settings_is_named() {
    for (yaml, expected) in [
        ("{type: http, url: example.com/api}", "must start with https:// or http://"),
        ("{type: http, url: 'localhost:8080'}", "must start with https:// or http://"),
        ("{type: http, url: 'https://{{data.host}}/'}", "cannot hold a template"),
        ("{type: http, url: 'https://a:b@h'}", "holds a user name or a password"),
        ("{type: http, url: 'https://h', token: t, basic: {username: u}}", "has `token` and `basic`"),
        (
            "{type: http, url: 'https://h', token: t, headers: {Authorization: x}}",
            "already set the Authorization header",
        ),
        ("{type: http, url: 'https://h', token: \"a\\nb\"}", "holds a line break"),
        ("{type: http, url: 'https://h', headers: {'X Y': z}}", "is not a header name"),
        ("{type: http, url: 'https://h', ca: ca.pem}", "ca: ${file:PATH}"),
        ("{type: http, url: 'https://h', cert: client.pem}", "cert: ${file:PATH}"),
        ("{type: slack, token: t, cert_key: a-key}", "without its \"cert\""),
        ("{type: http, url: 'https://h', timeout: 0s}", "timeout of zero"),
        ("{type: http, url: 'https://h', signing_secret: 'v1,whsec_YWJj'}", "`whsec_` followed by base64"),
        ("{type: http, url: 'https://h', oauth: {client_id: a, client_secret: b}}", "needs a `token_url`"),
        ("{type: http, url: 'https://h', oauth: {client_id: a, token_url: 'https://h'}}", "need a `client_secret`"),
        ("{type: slack}", "has no credentials"),
        ("{type: slack, token: ''}", "the token is empty"),
        ("{type: slack, token: 'https://hooks.slack.com/services/x'}", "write `webhook_url:`"),
        ("{type: slack, token: t, webhook_url: 'https://hooks.slack.com/services/x'}", "takes no `token`"),
        ("{type: bluescape, oauth: {client_id: a, grant: implicit, refresh_token: r}}", "uses a refresh token"),
    ] {
        let message = build(yaml).err().unwrap_or_default();
        assert!(message.contains(expected), "{yaml} gave:\n{message}");
    }
}

#[test]
fn unset_variables_draw_no_error_about_their_shape() {
    for yaml in [
        "{type: http, url: '${A}', token: '${B}', ca: '${C}', signing_secret: '${D}', websocket_url: '${E}'}",
        "{type: slack, webhook_url: '${A}', cert: '${B}', cert_key: '${C}'}",
        "{type: bluescape, url: '${A}', oauth: {client_id: '${B}', redirect_uri: '${C}', refresh_token: '${D:-}'}}",
    ] {
        assert_eq!(build(yaml).err(), None);
    }
}
