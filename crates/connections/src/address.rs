//! Where a request may go: to the connection's host, below the connection's path.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use url::{Position, Url};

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
    let is_padding = |c: char| c.is_whitespace() || c.is_control();
    let mut names = decoded.split(['/', '\\']).filter_map(|segment| segment.split([';', '\0']).next());
    if names.any(|name| matches!(name.trim_matches(is_padding), "." | "..")) {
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

/// The path and query that lead from `base` to `url`, if that lies under it.
pub(crate) fn path_below(base: &Url, url: &str) -> Result<String, String> {
    let (written, url) = (url, Url::parse(url).map_err(|error| format!("this is not a whole URL: {error}"))?);
    // Parsing resolves dots, by which one value could turn the call to another thing under the same base.
    let after_scheme = written.split_once("://").map_or(written, |(_, rest)| rest).trim();
    check_path(after_scheme.split_once('#').map_or(after_scheme, |(before, _)| before))?;
    // What follows is about the URL as parsed, which is all that is sent of it.
    let rest = url.path().strip_prefix(base.path().trim_end_matches('/'));
    let rest = rest.filter(|rest| rest.is_empty() || rest.starts_with('/'));
    let is_inside = url[..Position::BeforePath] == base[..Position::BeforePath];
    let Some(rest) = rest.filter(|_| is_inside || *base == stand_in()) else {
        let shown = format!("{}://{}{}", url.scheme(), host(&url), url.path());
        return Err(format!("{shown} does not lie under the connection's `url`"));
    };
    // The connection's own parameters, such as its tenant or key, are not the URL's to replace.
    let name = |pair: &str| form_urlencoded::parse(pair.as_bytes()).next().map(|(name, _)| name.into_owned());
    let is_free = |pair: &&str| base.query().is_none_or(|fixed| fixed.split('&').all(|own| name(own) != name(pair)));
    let query: Vec<_> = url.query().into_iter().flat_map(|query| query.split('&')).filter(is_free).collect();
    let path = if query.is_empty() { rest.to_owned() } else { format!("{rest}?{}", query.join("&")) };
    check_path(&path).map(|()| path)
}

/// Takes the place of a URL that is mistyped or comes from an unset variable, so that checking can go on.
pub(crate) fn stand_in() -> Url {
    Url::parse("https://unset.invalid").expect("a constant URL")
}

/// The URL of a fixed route below `base`.
pub(crate) fn below(base: &Url, route: &str) -> Url {
    let mut url = base.clone();
    url.set_path(&format!("{}/{route}", base.path().trim_end_matches('/')));
    url
}

/// The host and port, which are safe to name in a message. A path or a query may be a secret.
pub(crate) fn host(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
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

    fn resolved(base: &Url, url: &str) -> Option<Url> {
        Some(join(base, &path_below(base, url).ok()?).unwrap().into_owned())
    }

    #[test]
    fn a_url_under_the_base_is_sent_as_it_is_with_the_bases_query() {
        for (base, url, expected) in [
            ("https://h/api", "HTTPS://H:443/api/a%2Fb/?q=1&q=%20#top", "https://h/api/a%2Fb/?q=1&q=%20"),
            ("https://h/api/", " https://h/api/y\n", "https://h/api/y"),
            ("https://h", "https://h", "https://h/"),
            ("https://h/api?key=k", "https://h/api?page=2&%6bey=other", "https://h/api?key=k&page=2"),
        ] {
            assert_eq!(resolved(&base.parse().unwrap(), url).unwrap().as_str(), expected);
        }
    }

    #[test]
    fn a_url_with_a_dot_segment_is_refused_even_if_it_stays_under_the_base() {
        for url in ["https://h/api/a/../b", "https://h/api/a/%2E/b", "https://h/api/a/..", "https://h/api/a/.\t./b"] {
            assert_eq!(resolved(&"https://h/api".parse().unwrap(), url), None, "{url}");
        }
    }

    #[test]
    fn no_url_leaves_the_base() {
        let starts =
            ["https://h.test/api/v1", "https://h.test/api/v1/", "https://h.test", "http://h.test", "https:", ""];
        let parts = [
            "/",
            "//",
            "\\",
            ".",
            "..",
            "%2e",
            "%2E%2e",
            "%2f",
            "%5c",
            "%25",
            "?",
            "#",
            "@",
            ":",
            ":444",
            ";",
            " ",
            "\t",
            "\n",
            "\0",
            "。",
            "／",
            "a",
            "api",
            "v1",
            "v10",
            "h.test",
            "evil.test",
            "&key=mine",
            "https://",
        ];
        let base: Url = "https://h.test/api/v1?key=k".parse().unwrap();
        let mut random = fastrand::Rng::with_seed(0x5eed);
        let mut taken = 0;
        for _ in 0..100_000 {
            let mut given = random.choice(starts).unwrap().to_owned();
            (0..random.usize(..8)).for_each(|_| given += random.choice(parts).unwrap());
            let Some(url) = resolved(&base, &given) else { continue };
            taken += 1;
            // As a proxy would read it: decoded first, and resolved after.
            let decoded = percent_decode_str(url.path()).decode_utf8_lossy().replace(['?', '#', '%'], "_");
            for url in [&url, &base.join(&decoded).unwrap()] {
                let rest = url[..Position::AfterPath].strip_prefix("https://h.test/api/v1");
                assert!(rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/')), "{given:?} gave {url}");
            }
            let keys: Vec<_> = url.query_pairs().filter(|(name, _)| name == "key").map(|(_, key)| key).collect();
            assert_eq!(keys, ["k"], "{given:?} gave {url}");
        }
        assert!(taken > 5000, "only {taken} were under the base");
    }
}
