//! Server addresses, with the secrets taken out of them.

use hookspan_core::{BusError, Secret};
use percent_encoding::percent_decode_str;
use url::Url;

/// One server. It displays without its login.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Address {
    /// Holds no user name and no password.
    pub url: Url,
    pub login: Option<Login>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Login {
    Password {
        user: String,
        password: Secret,
    },
    /// One word before the `@`.
    Token(Secret),
}

/// Reads URLs joined by commas, each of which has one of `schemes`. No error repeats the text,
/// since a URL that cannot be read may hold a password anywhere.
pub fn parse(list: &str, schemes: [&str; 2]) -> Result<Vec<Address>, BusError> {
    let mut urls: Vec<String> = Vec::new();
    for piece in list.trim().trim_end_matches(',').split(',') {
        match urls.last_mut() {
            // A comma inside a password does not begin another address.
            Some(last) if !piece.contains("://") => *last = format!("{last},{piece}"),
            _ => urls.push(piece.to_owned()),
        }
    }
    let [plain, secure] = schemes;
    let read = |(index, url): (usize, &String)| {
        parse_one(url, schemes).map_err(|why| {
            BusError::Refused(format!(
                "server address {} cannot be read: {why}. Write {plain}://USER:PASSWORD@HOST:PORT, or {secure}:// \
                 for TLS; join whole URLs with commas, and percent-encode any / ? # or % in a password",
                index + 1
            ))
        })
    };
    urls.iter().enumerate().map(read).collect()
}

fn parse_one(text: &str, schemes: [&str; 2]) -> Result<Address, String> {
    let mut url = Url::parse(text).map_err(|error| error.to_string())?;
    if !schemes.contains(&url.scheme()) {
        return Err("it has another scheme".into());
    }
    if url.host_str().is_none_or(|host| host.is_empty() || host.contains(',')) {
        return Err("it does not name one host".into());
    }
    if url.fragment().is_some() || url[url::Position::BeforePath..].contains('@') {
        return Err("its password ends too soon".into());
    }
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let secret = |text: &str| {
        // Both spellings are then redacted.
        Secret::new(text);
        Secret::new(decode(text))
    };
    let login = match (url.username(), url.password()) {
        ("", None) => None,
        (token, None) | ("", Some(token)) => Some(Login::Token(secret(token))),
        (user, Some(password)) => Some(Login::Password { user: decode(user), password: secret(password) }),
    };
    url.set_password(None).and_then(|()| url.set_username("")).map_err(|()| "it does not name one host")?;
    Ok(Address { url, login })
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.url[..url::Position::AfterPath])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NATS: [&str; 2] = ["nats", "tls"];

    #[test]
    fn a_password_is_decoded_and_never_shown() {
        let list = parse("nats://ops:hunter%2F2,x@a:4222, tls://b", NATS).unwrap();
        assert_eq!(list.iter().map(Address::to_string).collect::<Vec<_>>(), ["nats://a:4222", "tls://b"]);
        let Some(Login::Password { user, password }) = &list[0].login else { panic!("{list:?}") };
        assert_eq!((user.as_str(), password.expose()), ("ops", "hunter/2,x"));
        assert_eq!(hookspan_core::redact("hunter/2,x hunter%2F2,x"), "[redacted] [redacted]");
    }

    #[test]
    fn an_unreadable_address_is_refused_without_its_text() {
        for text in [
            "nats://ops:1234/5678@host",
            "nats://ops:1234#5678@host",
            "nats://ops:x1234?5678@host",
            "nats://ops:1234@a,b",
            "http://ops:1234@host",
            "ops:1234@host",
            "",
        ] {
            let error = parse(text, NATS).unwrap_err();
            assert!(matches!(error, BusError::Refused(_)) && !error.to_string().contains("1234"), "{text}: {error}");
        }
    }
}
