//! One set of rules for every store and its leases, and then what is particular to each.
//!
//! The cases that need a server are ignored by default: `cargo test -- --include-ignored` runs them.

mod leases;
mod nats;
mod postgres;
mod records;
mod servers;
mod sqlite;
mod words;

use hookspan_core::{Access, StoreError};
use hookspan_state::{Options, State};

use crate::words::*;

/// Runs every rule on one kind of store. They run at once, each in a namespace of its own, so that
/// a server starts only once.
macro_rules! rules {
    ($place:expr, $($rule:path),* $(,)?) => {
        tokio::join!($(Box::pin(async { $rule(&$place.fresh()).await })),*)
    };
}

async fn conforms(place: Place) {
    rules!(
        place,
        records::a_record_is_read_back_and_replaced,
        records::a_condition_that_does_not_hold_changes_nothing,
        records::a_revision_never_returns,
        records::of_many_racing_writers_exactly_one_wins,
        records::an_expired_record_is_absent,
        records::a_batch_is_made_in_order,
        records::a_listing_is_in_byte_order_and_stays_in_its_prefix,
        records::a_value_may_be_of_any_size,
        records::a_bad_key_is_refused,
        leases::a_lease_excludes_others_in_the_process_until_it_is_released_or_dropped,
        leases::a_caller_that_gives_up_leaves_nothing_behind,
    );
    if place.0.is_some() {
        rules!(place, records::records_outlast_the_process, records::namespaces_are_apart);
    }
}

async fn conforms_when_shared(place: Place) {
    conforms(place.clone()).await;
    rules!(
        place,
        leases::released_work_goes_to_the_replica_that_waits,
        leases::a_newcomer_is_given_its_share,
        leases::a_lock_has_one_holder_among_replicas,
    );
}

#[tokio::test]
async fn memory_conforms() {
    conforms(Place(None)).await;
}

/// Where a test keeps its state. With no options, that is memory.
#[derive(Clone)]
struct Place(Option<Options>);

impl Place {
    fn at(url: &str, folder: &std::path::Path) -> Self {
        let (url, namespace, data_dir) = (url.to_owned(), "test".to_owned(), folder.join("data"));
        Self(Some(Options { url, namespace, data_dir, replicas: 1, access: Access::default() }))
    }

    fn with(&self, change: impl FnOnce(&mut Options)) -> Self {
        let mut place = self.clone();
        place.0.as_mut().map(change);
        place
    }

    fn fresh(&self) -> Self {
        self.with(|options| {
            options.namespace = format!("test{:x}", fastrand::u64(..));
            options.data_dir.set_file_name(&options.namespace);
        })
    }

    async fn try_open(&self) -> Result<State, StoreError> {
        match &self.0 {
            Some(options) => hookspan_state::open(options).await,
            None => Ok(hookspan_state::memory()),
        }
    }

    /// Waits for the server, as the binary does.
    async fn open(&self) -> State {
        patiently(async || self.try_open().await).await.unwrap()
    }

    /// Why the store refuses to open.
    async fn refusal(&self) -> String {
        patiently(async || self.try_open().await).await.err().expect("the store opened").to_string()
    }
}
