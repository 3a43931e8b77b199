//! One look at a provider, and what tells our hook from the others there.

use hookspan_connections::Connection;
use hookspan_core::secret::REDACTED;
use hookspan_core::{Expect, Failure, Trace};
use hookspan_recovery::damage::load_or_set_aside;
use serde::{Deserialize, Serialize};

use super::{Hook, Registrar, Wanted};

/// What the state store remembers of a source's hook.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub id: Option<String>,
    /// The workspace or product that it is in.
    pub place: String,
    /// An operator removed it, so it is not created again.
    pub removed: bool,
}

/// How a round left the hook: as it should be, or with something that only a person can change.
pub enum Standing {
    Active,
    /// A person chose this, or it loses no event.
    Remark(String),
    Wrong(String),
}

/// One look at the provider, and the changes that follow from it.
pub struct Round<'a> {
    pub registrar: Registrar<'a>,
    pub record: Record,
    pub trace: Trace,
}

impl<'a> Round<'a> {
    pub async fn begin(registrar: Registrar<'a>) -> Result<Self, Failure> {
        let record = load_or_set_aside(&*registrar.options.store, &key(registrar)).await?.map(|(record, _)| record);
        Ok(Self { registrar, record: record.unwrap_or_default(), trace: Trace::default() })
    }

    pub async fn mend(&mut self) -> Result<Standing, Failure> {
        let name = self.registrar.name();
        if self.record.removed {
            return Ok(Standing::Remark(format!(
                "its hook was removed: `hookspan hooks resume {name}` creates it again"
            )));
        }
        let Some(url) = self.under_public_url(&self.registrar.webhook.verifier.path(name)) else {
            return Ok(Standing::Wrong(
                "`register` needs --public-url, the address at which the provider reaches this bridge".into(),
            ));
        };
        match &self.registrar.registration.wanted {
            Wanted::Listener(wanted) => wanted.mend(self, &url).await,
            Wanted::Cycle(wanted) => wanted.mend(self, &url).await,
        }
    }

    pub fn connection(&self) -> &Connection {
        &self.registrar.registration.connection
    }

    fn under_public_url(&self, path: &str) -> Option<String> {
        Some(format!("{}{path}", self.registrar.options.public_url.as_ref()?.as_str().trim_end_matches('/')))
    }

    pub fn remembers(&self, id: &str) -> bool {
        self.record.id.as_deref() == Some(id)
    }

    /// The source's address without its secret, if that is what `url` calls.
    pub fn as_ours(&self, url: &str) -> Option<String> {
        let base = self.under_public_url(&format!("/hooks/{}", self.registrar.name()))?;
        match url.strip_prefix(&base)? {
            "" | "/" => Some(base),
            rest => rest.starts_with('/').then(|| format!("{base}/{REDACTED}")),
        }
    }

    pub fn is_ours(&self, id: &str, url: &str) -> bool {
        self.remembers(id) || self.as_ours(url).is_some()
    }

    /// A listed hook, for an operator. Any other address may hold a secret anywhere after its host.
    pub fn hook(&self, id: &str, url: &str) -> Hook {
        let host = || Some(format!("{}/…", url::Url::parse(url).ok()?.origin().ascii_serialization()));
        let (source, ours) = (self.registrar.name().into(), self.is_ours(id, url));
        Hook { source, id: Some(id.into()), ours, url: self.as_ours(url).or_else(host), ..Hook::default() }
    }

    pub async fn remember(&mut self, record: Record) -> Result<(), Failure> {
        if record != self.record {
            self.registrar.options.store.save(&key(self.registrar), &record, Expect::Any, None).await?;
            self.record = record;
        }
        Ok(())
    }

    pub async fn remember_hook(&mut self, id: &str, place: &str) -> Result<(), Failure> {
        self.remember(Record { id: Some(id.into()), place: place.into(), removed: false }).await
    }

    pub fn log(&self, done: std::fmt::Arguments) {
        tracing::info!(source = self.registrar.name(), "{done}");
    }
}

fn key(registrar: Registrar) -> String {
    format!("hook/{}", registrar.name())
}
