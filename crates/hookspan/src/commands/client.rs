//! How commands talk to a running bridge.

use std::time::Duration;

use reqwest::{Method, RequestBuilder, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::{Failed, Result};

#[derive(clap::Args)]
pub struct Remote {
    /// Print JSON
    #[arg(long, global = true, env = "HOOKSPAN_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    pub json: bool,
    #[command(flatten)]
    pub client: Client,
}

#[derive(clap::Args)]
pub struct Client {
    /// The admin port of the running bridge
    #[arg(long, global = true, env = "HOOKSPAN_ADMIN_URL", default_value = "http://127.0.0.1:8081", value_name = "URL", value_parser = admin_url)]
    pub admin_url: Url,
    /// The bridge's --admin-token, if it has one
    #[arg(long, global = true, env = "HOOKSPAN_ADMIN_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    admin_token: Option<String>,
}

fn admin_url(text: &str) -> std::result::Result<Url, url::ParseError> {
    if text.contains("://") { text.parse() } else { format!("http://{text}").parse() }
}

/// For the commands that call a bridge.
pub fn http_client() -> reqwest::ClientBuilder {
    reqwest::Client::builder().tls_backend_preconfigured(hookspan_connect::tls::Settings::default().config())
}

impl Client {
    /// A request for a route such as `/api/dead?limit=5`. It is sent with [`Client::send`].
    pub fn request(&self, method: Method, route: &str) -> Result<RequestBuilder> {
        let builder = http_client().connect_timeout(Duration::from_secs(5)).no_proxy();
        let url = format!("{}{route}", self.admin_url.as_str().trim_end_matches('/'));
        let request = builder.build()?.request(method, url);
        Ok(match self.admin_token.as_deref().map(str::trim).filter(|token| !token.is_empty()) {
            Some(token) => request.bearer_auth(token),
            None => request,
        })
    }

    /// Gives the reply if it is a success, and otherwise the bridge's own words for what went wrong.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let url = &self.admin_url;
        let reply = request.send().await.map_err(|error| match error.is_connect() {
            true => Failed::because(format!(
                "no bridge answers at {url}; start one with `hookspan run`, or set --admin-url"
            )),
            false => Failed::because(format!("the bridge at {url} did not answer: {}", error.without_url())),
        })?;
        let status = reply.status();
        if status.is_success() {
            return Ok(reply);
        }
        let body: Value = serde_json::from_slice(&reply.bytes().await?).unwrap_or_default();
        Err(match body["error"].as_str().filter(|_| body["from"] == "admin") {
            Some(error) => Failed::because(error),
            None => {
                Failed::because(format!("{url} answered {status}; is that the bridge's admin port (--admin-listen)?"))
            }
        })
    }

    pub async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        self.read(self.request(Method::GET, route)?).await
    }

    pub async fn post<T: DeserializeOwned>(&self, route: &str, body: &impl Serialize) -> Result<T> {
        let request = self.request(Method::POST, route)?.header("content-type", "application/json");
        self.read(request.body(serde_json::to_vec(body)?)).await
    }

    async fn read<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        serde_json::from_slice(&self.send(request).await?.bytes().await?)
            .map_err(|error| Failed::because(format!("{} did not answer as a bridge does: {error}", self.admin_url)))
    }
}
