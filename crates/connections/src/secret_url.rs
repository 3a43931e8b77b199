//! A call to a URL that an event brought, and that is its own credential, such as Slack's `response_url`.
//!
//! It has the connection's client and nothing else of it: no token, header or signature goes out, and what
//! comes back says nothing of the connection's credentials or limits. The URL is not made a
//! [`hookspan_core::Secret`], since one for each event would crowd the tokens out of that list.

use hookspan_core::secret::REDACTED;
use hookspan_core::{Cause, Failure, Trace};
use url::Url;

use crate::connection::{Connection, record};
use crate::{Answer, Request, Unread};

impl Connection {
    pub(crate) async fn exchange_at<T>(
        &self,
        url: &Url,
        request: &Request,
        trace: &Trace,
        sort: impl Fn(&Answer) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let mut shown = url.clone();
        shown.set_path(REDACTED);
        shown.set_query(None);
        let mut answer = match self.is_offline() {
            true => Ok(Ok(self.pretend(request, &shown))),
            false => self.client.send(request, url, request.headers.clone()).await,
        };
        // An error page may quote the path, and a redirect repeat it.
        let hide = |text: &str| if url.path() == "/" { text.into() } else { text.replace(url.path(), shown.path()) };
        let hidden = |cause: Cause| Cause::new(hide(cause.as_str()));
        if let Ok(Ok(reply) | Err(Unread { head: reply, .. })) = &mut answer
            && reply.text().contains(url.path())
        {
            reply.body = hide(&reply.text()).into();
        }
        record(trace, request, &shown, answer.as_ref().ok());
        sort(&answer?).map_err(|failure| match failure {
            Failure::Permanent(cause) | Failure::Credentials(cause) => Failure::Permanent(hidden(cause)),
            Failure::Retry { cause, after } => Failure::Retry { cause: hidden(cause), after },
            Failure::Throttled { cause, after, .. } => {
                Failure::Retry { cause: hidden(cause), after: Some(after).filter(|after| !after.is_zero()) }
            }
            other => other,
        })
    }
}
