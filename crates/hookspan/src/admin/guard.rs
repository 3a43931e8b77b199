//! Who may use the API.
//!
//! With a token, whoever sends it. A browser never sends it by itself, so no other site can use it.
//! With none, only this machine. A browser on this machine would then do another site's bidding, so
//! Host must name the loopback (against DNS rebinding) and Origin must be the same.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use hookspan_core::Secret;
use subtle::ConstantTimeEq;

use super::reply::ApiError;

pub fn check(token: Option<&Secret>, headers: &HeaderMap, peer: IpAddr) -> Result<(), ApiError> {
    let header = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    if let Some(token) = token {
        let sent = header("authorization").and_then(|value| value.split_once(' '));
        return match sent {
            Some((scheme, sent))
                if scheme.eq_ignore_ascii_case("bearer")
                    && bool::from(sent.trim().as_bytes().ct_eq(token.expose().as_bytes())) =>
            {
                Ok(())
            }
            Some(_) => Err(ApiError::new(StatusCode::UNAUTHORIZED, "that is not the bridge's --admin-token")),
            None => Err(ApiError::new(StatusCode::UNAUTHORIZED, "the bridge needs its --admin-token")),
        };
    }
    let refuse =
        |why| Err(ApiError::new(StatusCode::FORBIDDEN, format!("with no --admin-token, the API answers only {why}")));
    let host = header("host").unwrap_or_default();
    if !peer.to_canonical().is_loopback() {
        refuse("this machine")
    } else if !names_loopback(host) {
        refuse("under the names localhost, 127.0.0.1 and [::1]")
    } else if header("origin").is_some_and(|origin| origin.strip_prefix("http://") != Some(host))
        || (header("sec-fetch-site").is_some_and(|site| site.ends_with("-site"))
            && header("sec-fetch-dest") != Some("document"))
    {
        refuse("its own console, and no other site")
    } else {
        Ok(())
    }
}

fn names_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(token: Option<&str>, peer: &str, headers: &[(&'static str, &str)]) -> u16 {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        check(token.map(Secret::new).as_ref(), &headers, peer.parse().unwrap())
            .map_or_else(|error| error.status.as_u16(), |()| 200)
    }

    #[test]
    fn with_no_token_only_this_machine_and_its_own_pages_get_in() {
        let local = ("host", "localhost:8081");
        assert_eq!(status(None, "127.0.0.1", &[local, ("origin", "http://localhost:8081")]), 200);
        assert_eq!(status(None, "::ffff:127.0.0.1", &[("host", "[::1]:8081")]), 200);
        assert_eq!(status(None, "192.0.2.1", &[local]), 403);
        assert_eq!(status(None, "127.0.0.1", &[("host", "localhost.example.com")]), 403);
        assert_eq!(status(None, "127.0.0.1", &[]), 403);
        assert_eq!(status(None, "127.0.0.1", &[local, ("origin", "http://localhost:3000")]), 403);
        assert_eq!(status(None, "127.0.0.1", &[local, ("origin", "null")]), 403);
        assert_eq!(status(None, "127.0.0.1", &[local, ("sec-fetch-site", "cross-site")]), 403);
    }

    #[test]
    fn with_a_token_only_the_token_counts() {
        assert_eq!(status(Some("right-token"), "192.0.2.1", &[("authorization", "Bearer right-token")]), 200);
        assert_eq!(status(Some("right-token"), "127.0.0.1", &[("authorization", "Bearer wrong-token")]), 401);
        assert_eq!(status(Some("right-token"), "127.0.0.1", &[("host", "localhost")]), 401);
    }
}
