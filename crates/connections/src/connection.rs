//! A configured service, and the path of one call to it.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::observe::Excerpt;
use hookspan_core::{Exchange, Failure, Leases, Millis, Trace};
use http::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE, LINK, UPGRADE};
use http::{Extensions, HeaderMap, HeaderValue, Method};
use reqwest::Upgraded;
use serde_json::{Map, Value, json};
use url::Url;

use crate::auth::Authorization;
use crate::brokers::{Broker, Publication};
use crate::client::Client;
use crate::health::{Gauges, Health};
use crate::limits::{Claim, Limits};
use crate::oauth::{LoggedIn, Login, OAuth};
use crate::offline::Sent;
use crate::reply::{Answer, Reply};
use crate::request::{JSON, RESERVED, Request};
use crate::services::{Services, Transport};
use crate::signing::Signer;
use crate::{address, paging};

/// How often the background work looks at the token and the gauges.
const TICK: Duration = Duration::from_secs(1);

/// One entry under `connections:`.
pub struct Connection {
    pub(crate) name: String,
    pub(crate) profile: Profile,
    pub(crate) services: Services,
    pub(crate) url: Url,
    pub(crate) graphql_url: Url,
    pub(crate) websocket_url: Url,
    pub(crate) connection_init: Option<Map<String, Value>>,
    pub(crate) headers: HeaderMap,
    pub(crate) auth: Credentials,
    pub(crate) signer: Signer,
    pub(crate) limits: Limits,
    pub(crate) client: Arc<Client>,
    pub(crate) health: Health,
}

/// What sets a type of connection apart.
#[derive(Default)]
pub(crate) struct Profile {
    pub type_name: &'static str,
    /// Whether a 429 is about the route that got it, and not the whole service.
    pub rests_by_route: bool,
    /// The `Content-Type` of JSON, if it is not the usual one.
    pub json_type: Option<HeaderValue>,
    /// For a type that takes messages in place of HTTP requests.
    pub broker: Option<Broker>,
    /// What only the type itself reads.
    pub details: Extensions,
}

impl Profile {
    pub fn named(type_name: &'static str) -> Self {
        Self { type_name, ..Self::default() }
    }

    pub fn with(mut self, detail: impl Clone + Send + Sync + 'static) -> Self {
        self.details.insert(detail);
        self
    }
}

pub(crate) enum Credentials {
    None,
    Fixed(Authorization),
    OAuth(Arc<OAuth>),
}

impl Connection {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn type_name(&self) -> &'static str {
        self.profile.type_name
    }

    pub fn is_up(&self) -> bool {
        self.health.is_up()
    }

    pub fn needs_login(&self) -> bool {
        self.oauth().is_some_and(|oauth| oauth.needs_login())
    }

    /// Whether this is a dry run or a test.
    pub fn is_offline(&self) -> bool {
        !matches!(self.services.transport, Transport::Network)
    }

    pub fn leases(&self) -> &Arc<dyn Leases> {
        &self.services.leases
    }

    /// The `path` of a request that goes to `url`, which must lie under the connection's own.
    pub fn path_to(&self, url: &str) -> Result<String, String> {
        address::path_below(&self.url, url)
    }

    /// The `path` of the page that a reply names as the next, if it names one.
    pub fn next_page(&self, request: &Request, reply: &Reply) -> Result<Option<String>, String> {
        let mut links = reply.headers.iter().filter(|(name, _)| LINK == *name);
        let Some(link) = links.find_map(|(_, value)| paging::next_link(std::str::from_utf8(value).ok()?)) else {
            return Ok(None);
        };
        let next = address::join(&self.url, &request.path)?.join(link).map_err(|error| error.to_string());
        next.and_then(|url| self.path_to(url.as_str())).map(Some).map_err(|problem| format!("the next page: {problem}"))
    }

    /// The payload with which a subscription introduces itself.
    pub fn connection_init(&self, authorization: Option<&Authorization>) -> Value {
        match (&self.connection_init, authorization) {
            (Some(payload), _) => payload.clone().into(),
            (None, Some(token)) => json!({"Authorization": token.expose()}),
            // graphql-ws 4 closes the socket on a null payload.
            (None, None) => json!({}),
        }
    }

    /// As [`Self::exchange`], for a caller that cannot do without the reply to a success.
    pub async fn call<T>(
        &self,
        request: Request,
        trace: &Trace,
        sort: impl Fn(&Reply) -> Result<T, Failure> + Send + Sync,
    ) -> Result<T, Failure> {
        let sort = |answer: &Answer| match answer {
            Ok(reply) => sort(reply),
            Err(unread) if unread.head.status.is_success() => Err(unread.failure()),
            Err(unread) => sort(&unread.head),
        };
        self.exchange(request, trace, sort).await
    }

    /// Sends a request, and has `sort` read the answer, whatever its status.
    ///
    /// When `sort` finds the credentials bad, the token is refreshed and the request sent once more.
    /// When it finds a rate limit, the connection rests. Calls that belong together share a `trace`:
    /// `rate_limit` turns away only the first, and the others wait for their slots.
    pub async fn exchange<T>(
        &self,
        mut request: Request,
        trace: &Trace,
        sort: impl Fn(&Answer) -> Result<T, Failure> + Send + Sync,
    ) -> Result<T, Failure> {
        let url = self.prepare(&mut request)?;
        if let Some(url) = &request.secret_url {
            return Box::pin(self.exchange_at(url, &request, trace, sort)).await;
        }
        if self.is_offline() && !request.is_input {
            let answer = Ok(self.pretend(&request, &url));
            record(trace, &request, &url, Some(&answer));
            return sort(&answer);
        }
        let mut refreshed = false;
        loop {
            let authorization = self.authorization().await.inspect_err(|failure| self.health.went_down(failure))?;
            let scope = if self.profile.rests_by_route { request.route() } else { "" };
            let claim =
                Claim { scope, pace: request.pace.as_deref().filter(|_| !refreshed), follows: !trace.is_empty() };
            self.limits.admit(claim, trace).await?;

            let mut headers = request.headers.clone();
            self.add_headers(&mut headers, authorization.as_ref());
            if !self.signer.is_empty() {
                self.signer.sign(&mut headers, &request.body, Millis::now())?;
            }
            let answer = self.client.send(&request, &url, headers).await;
            record(trace, &request, &url, answer.as_ref().ok());
            let answer = answer.inspect_err(|failure| self.health.note(&request, Some(failure)))?;

            let sorted = sort(&answer);
            drop(answer);
            let outcome = match (sorted, self.oauth().zip(authorization)) {
                (Err(Failure::Throttled { cause, after, .. }), _) => {
                    Err(Box::pin(self.limits.rest(claim, cause, after)).await)
                }
                (Err(Failure::Credentials(_)), Some((oauth, refused))) if !refreshed => {
                    match Box::pin(oauth.refused(&refused)).await {
                        Ok(()) => {
                            refreshed = true;
                            continue;
                        }
                        Err(failure) => Err(failure),
                    }
                }
                (Err(Failure::Credentials(cause)), Some((oauth, _))) => Err(oauth.refused_again(&cause)),
                (Err(Failure::Credentials(cause)), None) => {
                    Err(Failure::credentials(format!("{cause}; check the credentials of connection \"{}\"", self.name)))
                }
                (Err(failure), _) => Err(failure),
                (Ok(value), oauth) => {
                    self.limits.answered(claim);
                    oauth.inspect(|(oauth, _)| oauth.worked());
                    Ok(value)
                }
            };
            self.health.note(&request, outcome.as_ref().err());
            return outcome;
        }
    }

    /// Returns once the broker has the message. A test and a trace see a request with the method `PUBLISH`.
    pub async fn publish(&self, message: &Publication, trace: &Trace) -> Result<(), Failure> {
        let (broker, path) = (self.broker()?, message.target.path());
        let method = Method::from_bytes(b"PUBLISH").map_err(Failure::permanent)?;
        let mut url = Url::parse(&format!("{}:/", self.type_name())).map_err(Failure::permanent)?;
        url.set_path(&path);
        let request =
            Request { headers: message.headers.clone(), ..Request::new(method, path).body(message.body.clone()) };
        let outcome = if self.is_offline() {
            self.pretend(&request, &url).check()
        } else {
            self.limits.admit(Claim { scope: "", pace: None, follows: false }, trace).await?;
            let outcome = broker.publish(message).await;
            self.health.note(&request, outcome.as_ref().err());
            outcome
        };
        record(trace, &request, &url, outcome.is_ok().then(|| Ok(Reply::default())).as_ref());
        outcome
    }

    pub(crate) fn broker(&self) -> Result<&Broker, Failure> {
        self.profile.broker.as_ref().ok_or_else(|| self.wrong_type())
    }

    pub(crate) fn wrong_type(&self) -> Failure {
        Failure::permanent(format!("connection \"{}\" has type {}, which cannot do this", self.name, self.type_name()))
    }

    /// Sends a [`Request::graphql`], and gives the reply's `data`.
    pub async fn graphql(&self, request: Request, trace: &Trace) -> Result<Value, Failure> {
        self.call(request, trace, Reply::data).await
    }

    /// Opens a WebSocket to the connection's endpoint, and gives the stream and the reply's headers.
    /// `headers` holds the `Sec-WebSocket-*` ones. A dry run connects too, as a subscription is input.
    pub async fn upgrade(
        &self,
        authorization: Option<&Authorization>,
        mut headers: HeaderMap,
    ) -> Result<(Upgraded, HeaderMap), Failure> {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
        self.add_headers(&mut headers, authorization);
        self.client.upgrade(&self.websocket_url, headers).await
    }

    /// The credentials to use now. An expired token is refreshed first.
    pub async fn authorization(&self) -> Result<Option<Authorization>, Failure> {
        match &self.auth {
            Credentials::None => Ok(None),
            Credentials::Fixed(authorization) => Ok(Some(authorization.clone())),
            Credentials::OAuth(_) if self.is_offline() => Err(Failure::credentials(format!(
                "a dry run does no OAuth: give connection \"{}\" a `token` to try its subscriptions",
                self.name
            ))),
            Credentials::OAuth(oauth) => Box::pin(oauth.authorization()).await.map(Some),
        }
    }

    /// Reports that the service refused these credentials. After `Ok` there are newer ones.
    pub async fn refused(&self, authorization: &Authorization) -> Result<(), Failure> {
        match self.oauth() {
            Some(oauth) => oauth.refused(authorization).await,
            None => Err(Failure::credentials(format!("the credentials of connection \"{}\" were refused", self.name))),
        }
    }

    /// Returns when the connection next gets a new token, by a login or a refresh.
    pub async fn logged_in(&self) {
        match self.oauth() {
            Some(oauth) => oauth.next_token().await,
            None => std::future::pending().await,
        }
    }

    /// Starts `hookspan login`.
    pub fn begin_login(&self) -> Result<Login, Failure> {
        self.oauth_for_login()?.begin_login()
    }

    /// Ends `hookspan login`, with the address that the browser was sent to.
    pub async fn finish_login(&self, login: &Login, redirected_to: &str) -> Result<LoggedIn, Failure> {
        self.oauth_for_login()?.finish_login(login, redirected_to).await.inspect(|_| self.health.came_up())
    }

    /// Keeps the token fresh and the gauges true, for as long as the connection is in use.
    pub async fn maintain(self: Arc<Self>) {
        let gauges = Gauges::new(&self.name);
        let oauth = self.oauth().inspect(|oauth| oauth.register_metrics());
        let mut had_token = true;
        loop {
            gauges.set(self.is_up(), self.needs_login());
            if let Some(oauth) = oauth {
                let token = oauth.keep_fresh().await;
                match &token {
                    Err(failure) => self.health.went_down(failure),
                    Ok(()) if !had_token => self.health.came_up(),
                    Ok(()) => {}
                }
                had_token = token.is_ok();
                gauges.set(self.is_up(), self.needs_login());
            }
            tokio::time::sleep(TICK).await;
        }
    }

    /// Returns once no refresh is in flight. Stopping sooner could lose a rotated token.
    pub async fn settle(&self) {
        if let Some(oauth) = self.oauth() {
            oauth.settle().await;
        }
    }

    fn oauth(&self) -> Option<&Arc<OAuth>> {
        if let (Credentials::OAuth(oauth), false) = (&self.auth, self.is_offline()) { Some(oauth) } else { None }
    }

    fn oauth_for_login(&self) -> Result<&Arc<OAuth>, Failure> {
        self.oauth().ok_or_else(|| match self.auth {
            Credentials::OAuth(_) => Failure::permanent("a dry run does no OAuth"),
            _ => {
                Failure::permanent(format!("connection \"{}\" has no `oauth:` settings, so it has no login", self.name))
            }
        })
    }

    /// Checks what the step asks for, and gives the URL.
    fn prepare(&self, request: &mut Request) -> Result<Cow<'_, Url>, Failure> {
        if let Some(name) = request.headers.keys().find(|name| RESERVED.contains(name)) {
            return Err(Failure::permanent(format!("a step cannot set the header {name}")));
        }
        if let Some(own) = self.profile.json_type.as_ref().filter(|_| request.headers.get(CONTENT_TYPE) == Some(&JSON))
        {
            request.headers.insert(CONTENT_TYPE, own.clone());
        }
        address::join(if request.is_graphql { &self.graphql_url } else { &self.url }, &request.path)
            .map_err(|problem| Failure::permanent(format!("{problem}: {}", request.route().escape_debug())))
    }

    fn add_headers(&self, headers: &mut HeaderMap, authorization: Option<&Authorization>) {
        for (name, value) in &self.headers {
            headers.entry(name).or_insert_with(|| value.clone());
        }
        if let Some(authorization) = authorization {
            headers.insert(AUTHORIZATION, authorization.0.clone());
        }
    }

    pub(crate) fn pretend(&self, request: &Request, url: &Url) -> Reply {
        let path = url.path().strip_prefix(self.url.path().trim_end_matches('/')).unwrap_or(url.path());
        let path = if url.path() == self.url.path() && request.route().is_empty() { "" } else { path };
        let Request { method, headers, body, .. } = request;
        let sent = Sent { connection: &self.name, method, url, path, headers, body };
        let reply = match &self.services.transport {
            Transport::Canned(canned) => canned.reply(&sent),
            _ => {
                sent.print();
                None
            }
        };
        reply.unwrap_or_else(|| Reply { body: request.made_up.clone(), ..Reply::default() })
    }
}

pub(crate) fn record(trace: &Trace, request: &Request, url: &Url, answer: Option<&Answer>) {
    let reply = answer.map(|answer| answer.as_ref().unwrap_or_else(|unread| &unread.head));
    trace.record(Exchange {
        method: request.method.as_str().into(),
        url: url.as_str().into(),
        request: Excerpt::of(&request.body),
        status: reply.map(|reply| reply.status.as_u16()),
        reply: reply.map(|reply| Excerpt::of(&reply.body)).unwrap_or_default(),
    });
}
