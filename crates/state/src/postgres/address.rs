//! Reading a `postgres://` URL, and the TLS that it asks for.
//!
//! | `sslmode` | Encrypted | Certificate checked |
//! |---|---|---|
//! | `disable` | no | no |
//! | `prefer`, the default | if the server can | no, as with `psql` |
//! | `require`, `verify-ca`, `verify-full`; or `prefer` with a CA or client certificate | yes | yes, with the host name |

use hookspan_core::{Access, Secret, StoreError};
use tokio_postgres::Config;
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

pub fn read(url: &str, access: &Access) -> Result<(Config, MakeRustlsConnect), StoreError> {
    let url = url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
    let url = url.replace("target_session_attrs=primary", "target_session_attrs=read-write");
    // The parser's message is left out: it can quote a piece of the password.
    let mut config = url.parse::<Config>().ok().filter(is_plausible).ok_or_else(|| {
        StoreError::Refused(
            "the --state URL cannot be read. Write postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=MODE, and \
             percent-encode any @ / ? or % in the password. Certificates go in --state-ca, --state-cert and --state-cert-key"
                .into(),
        )
    })?;
    if let Some(password) = config.get_password() {
        // From here on it is redacted.
        Secret::new(String::from_utf8_lossy(password));
    }
    if config.get_application_name().is_none() {
        config.application_name("hookspan");
    }
    if hookspan_connect::tls::is_wanted(access) {
        if config.get_ssl_mode() == SslMode::Disable {
            return Err(StoreError::Refused("--state has sslmode=disable, yet certificates are given for it".into()));
        }
        config.ssl_mode(SslMode::Require);
    }
    let mut tls = hookspan_connect::tls::client_config(access).map_err(crate::from_bus)?;
    if config.get_ssl_mode() == SslMode::Prefer {
        // It goes on in the clear when a server declines TLS, so a check would keep no impostor
        // out. It would only turn away the self-signed certificate of a stock installation.
        hookspan_connect::tls::trust_anyone(&mut tls);
    }
    Ok((config, MakeRustlsConnect::new(tls)))
}

/// A bare `@` in a password would put the rest of it in the host name, and so into messages.
fn is_plausible(config: &Config) -> bool {
    !config.get_hosts().is_empty() && !format!("{:?} {:?}", config.get_hosts(), config.get_dbname()).contains('@')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unreadable_url_is_refused_without_its_text() {
        for url in ["postgres://ops:x@1234@db/app", "postgres://ops:1234@db:port/app", "postgres://db/app?1234=x"] {
            let Err(StoreError::Refused(why)) = read(url, &Access::default()) else { panic!("{url} was read") };
            assert!(!why.contains("1234"), "{why}");
        }
    }

    #[test]
    fn the_verifying_modes_of_psql_are_understood() {
        let (config, _) = read("postgres://ops@db/app?sslmode=verify-full", &Access::default()).unwrap();
        assert_eq!(config.get_ssl_mode(), SslMode::Require);
    }
}
