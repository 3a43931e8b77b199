//! Where a request may go: to the connection's host, below the connection's path.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use url::Url;

/// Checks a path, with or without a query, that is to go below a connection's URL.
pub fn check_path(path: &str) -> Result<(), String> {
    let route = path.split_once('?').map_or(path, |(route, _)| route);
    if route.contains("://") {
        return Err("a path goes below the connection's `url`, and cannot be a whole URL".into());
    }
    if route.contains("//") {
        return Err("the path has an empty segment (`//`)".into());
    }
    // URL parsers drop control characters and read a backslash as a slash.
    if route.contains('\\') || path.contains(|c: char| c == '#' || c.is_control()) {
        return Err("a path cannot hold `#`, a backslash or a control character".into());
    }
    // Proxies such as nginx decode `%2F` before they resolve dots, and Java servers ignore what follows `;`.
    let decoded = percent_decode_str(route).decode_utf8_lossy();
    if decoded.split(['/', '\\']).any(|segment| matches!(segment.split(';').next().map(str::trim), Some("." | ".."))) {
        return Err("the path has a `.` or `..` segment, which could climb out of the connection's path".into());
    }
    Ok(())
}

/// The URL for `path` below `base`. A query in `base` is kept.
pub(crate) fn join<'a>(base: &'a Url, path: &str) -> Result<Cow<'a, Url>, String> {
    if path.is_empty() {
        return Ok(Cow::Borrowed(base));
    }
    check_path(path)?;
    let mut url = base.clone();
    let (route, query) = path.split_once('?').unwrap_or((path, ""));
    if !route.is_empty() {
        url.set_path(&[base.path().trim_end_matches('/'), route.trim_start_matches('/')].join("/"));
    }
    match base.query() {
        _ if query.is_empty() => {}
        Some(fixed) => url.set_query(Some(&[fixed, query].join("&"))),
        None => url.set_query(Some(query)),
    }
    Ok(Cow::Owned(url))
}

/// The URL of a fixed route below `base`.
pub(crate) fn below(base: &Url, route: &str) -> Url {
    let mut url = base.clone();
    url.set_path(&format!("{}/{route}", base.path().trim_end_matches('/')));
    url
}

/// The host and port, which are safe to name in a message. A path or a query may be a secret.
pub(crate) fn host(url: &Url) -> &str {
    &url[url::Position::BeforeHost..url::Position::AfterPort]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined(base: &str, path: &str) -> Result<String, String> {
        join(&base.parse().unwrap(), path).map(|url| url.to_string())
    }

    #[test]
    fn a_path_goes_below_the_base_with_or_without_slashes() {
        for (base, path, expected) in [
            ("http://h/api", "", "http://h/api"),
            ("http://h/api/", "", "http://h/api/"),
            ("http://h/api", "/", "http://h/api/"),
            ("http://h/api", "a/b", "http://h/api/a/b"),
            ("http://h/api/", "/a/", "http://h/api/a/"),
            ("http://h", "@other.example", "http://h/@other.example"),
            ("http://h/api", "?a=1", "http://h/api?a=1"),
            ("http://h/api?key=k", "a%2Fb?u=http://x/../", "http://h/api/a%2Fb?key=k&u=http://x/../"),
            ("http://h/api", "v1..2/.well-known/...", "http://h/api/v1..2/.well-known/..."),
        ] {
            assert_eq!(joined(base, path).as_deref(), Ok(expected));
        }
    }

    #[test]
    fn a_path_that_could_leave_the_base_is_refused() {
        let dots =
            ["..", "a/../b", "a/.", "%2e%2E/x", ".%2e", "a/..%2Fb", "..%5Cb", "..;/x", ".\t./x", "a/.. ", "..?a"];
        for path in dots.into_iter().chain(["//other.example", "http://other.example", "a//b", "a\\b", "a#b"]) {
            assert!(joined("http://h/api", path).is_err(), "{path}");
        }
    }

    #[test]
    fn no_mix_of_special_characters_leaves_the_base() {
        let parts = [".", "..", "/", "\\", "%2e", "%2f", "%", "?", "#", "@", ":", ";", " ", "\n", "a", "é"];
        let base: Url = "https://h/api/v1".parse().unwrap();
        for number in 0..parts.len().pow(4) {
            let path: String = (0..4).map(|place| parts[number / parts.len().pow(place) % parts.len()]).collect();
            if let Ok(url) = join(&base, &path) {
                let rest = url.as_str().strip_prefix(base.as_str());
                assert!(
                    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?'])),
                    "{path:?} gave {url}"
                );
            }
        }
    }
}
