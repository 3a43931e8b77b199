//! The proxies that the environment names.
//!
//! reqwest can read these variables itself, but it goes direct when one is mistyped, and it reads
//! `NO_PROXY` otherwise than curl does.

use std::net::IpAddr;

use hookspan_core::Secret;
use ipnet::IpNet;
use reqwest::{ClientBuilder, Proxy};
use url::{Host, Url};

const SCHEMES: [&str; 6] = ["http", "https", "socks5", "socks5h", "socks4", "socks4a"];

/// Refuses a proxy variable that cannot be used, since every call would then fail.
pub fn check_proxies() -> Result<(), String> {
    Proxies::from_env().map(drop)
}

pub(super) struct Proxies {
    http: Option<Url>,
    https: Option<Url>,
    exceptions: String,
}

impl Proxies {
    pub fn from_env() -> Result<Self, String> {
        let first = |names: [&'static str; 2]| {
            names.into_iter().find_map(|name| Some((name, std::env::var(name).ok().filter(|v| !v.trim().is_empty())?)))
        };
        let proxy = |names| {
            first(names).or_else(|| first(["ALL_PROXY", "all_proxy"])).map(|(name, text)| parse(name, text.trim()))
        };
        Ok(Self {
            http: proxy(["HTTP_PROXY", "http_proxy"]).transpose()?,
            https: proxy(["HTTPS_PROXY", "https_proxy"]).transpose()?,
            exceptions: first(["no_proxy", "NO_PROXY"]).unwrap_or_default().1,
        })
    }

    pub fn apply(self, builder: ClientBuilder) -> ClientBuilder {
        if self.http.is_none() && self.https.is_none() {
            return builder.no_proxy();
        }
        builder.proxy(Proxy::custom(move |url| {
            let proxy = if url.scheme() == "https" { &self.https } else { &self.http };
            proxy.clone().filter(|_| url.host().is_some_and(|host| !is_exception(&host, &self.exceptions)))
        }))
    }
}

fn parse(variable: &str, text: &str) -> Result<Url, String> {
    let url = if text.contains("://") { Url::parse(text) } else { Url::parse(&format!("http://{text}")) };
    // The text is not quoted: it may hold a password.
    let url = url.ok().filter(|url| url.has_host() && SCHEMES.contains(&url.scheme())).ok_or_else(|| {
        format!("{variable} is not a proxy's URL: write SCHEME://HOST:PORT, with one of {}", SCHEMES.join(", "))
    })?;
    drop(url.password().map(Secret::new));
    Ok(url)
}

fn is_exception(host: &Host<&str>, list: &str) -> bool {
    let covers = |entry: &str, address: IpAddr| {
        entry.parse() == Ok(address) || entry.parse().is_ok_and(|network: IpNet| network.contains(&address))
    };
    let mut entries = list.split([',', ' ', '\t']).filter(|entry| !entry.is_empty());
    list.trim() == "*"
        || entries.any(|entry| match *host {
            Host::Ipv4(address) => covers(entry, address.into()),
            Host::Ipv6(address) => covers(entry, address.into()),
            Host::Domain(name) => {
                let before = name.trim_end_matches('.').strip_suffix(&entry.trim_matches('.').to_ascii_lowercase());
                before.is_some_and(|before| before.is_empty() || before.ends_with('.'))
            }
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exception_covers_a_name_and_what_is_below_it_or_a_network() {
        let is_direct =
            |list, host| is_exception(&Url::parse(&format!("http://{host}")).unwrap().host().unwrap(), list);
        for (list, direct, proxied) in [
            ("a.test, .Example.COM.", ["example.com", "api.example.com."], ["notexample.com", "example.com.au"]),
            ("10.0.0.0/8 fd00::/8", ["10.1.2.3", "[fd00::1]"], ["11.0.0.1", "10.example.com"]),
            ("::1,127.0.0.1,0.2,.,*", ["[::1]:80", "127.0.0.1:81"], ["127.0.0.2", "localhost"]),
        ] {
            assert_eq!(direct.map(|host| is_direct(list, host)), [true; 2], "{list}");
            assert_eq!(proxied.map(|host| is_direct(list, host)), [false; 2], "{list}");
        }
    }
}
