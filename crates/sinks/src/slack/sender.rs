//! The name and the icon that a message is posted under, in place of the app's own.

use hookspan_config::{Diagnostics, Node};
use hookspan_core::{Failure, Scope};
use hookspan_template::Template;

use super::blocks::without_mentions;
use super::check;
use super::limits::Scalar;
use super::message::Draft;
use crate::settings::{at_most_one, optional};

const NAME: Scalar = Scalar::Words(80);
const EMOJI: Scalar = Scalar::Exact(255);
const ICON: Scalar = Scalar::Url(&["https://", "http://"]);

pub struct Sender {
    pub username: Option<Template>,
    pub icon_emoji: Option<Template>,
    pub icon_url: Option<Template>,
}

impl Sender {
    pub fn check(&self, step: &Node, d: &mut Diagnostics) {
        at_most_one(step, &["icon_emoji", "icon_url"], d);
        check::scalar("icon_url", self.icon_url.as_ref(), ICON, step, d);
    }

    pub fn add_to(&self, message: &mut Draft, scope: &Scope) -> Result<(), Failure> {
        let username = optional(self.username.as_ref(), scope)?;
        let emoji = optional(self.icon_emoji.as_ref(), scope)?.map(|name| format!(":{}:", name.trim_matches(':')));
        let url = self.icon_url.as_ref().map(|url| url.render_url(scope)).transpose()?;
        let url = url.filter(|url| !url.trim().is_empty());
        for (name, text, rule) in [("username", username, NAME), ("icon_emoji", emoji, EMOJI), ("icon_url", url, ICON)]
        {
            if let Some(text) = text.and_then(|text| message.fitted(name, without_mentions(&text), rule)) {
                message.set(name, text);
            }
        }
        Ok(())
    }
}
