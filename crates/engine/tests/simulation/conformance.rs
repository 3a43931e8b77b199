//! The simulation's bus and store keep the same rules as the real ones.

/// Makes a test of each rule.
macro_rules! rules {
    ($module:ident, |$rule:ident| $call:expr, $($name:ident)*) => {$(
        #[tokio::test]
        async fn $name() {
            let $rule = $module::$name;
            $call.await;
        }
    )*};
}

#[path = "../../../bus/tests/conformance"]
mod bus {
    mod every_bus;
    #[expect(dead_code, reason = "some are for the rules of brokers alone")]
    mod words;

    mod rig {
        use std::sync::Arc;

        use hookspan_core::Bus;

        pub use super::words::*;
        use crate::bus::SimBus;
        use crate::link::Link;
        use crate::world::World;

        #[derive(PartialEq)]
        pub enum Kind {
            Embedded,
            RabbitMq,
            Simulated,
        }

        pub struct Options {
            pub max_bytes: u64,
        }

        pub struct Rig {
            pub kind: Kind,
            pub options: Options,
            world: Arc<World>,
        }

        impl Rig {
            pub fn new() -> Self {
                Self { kind: Kind::Simulated, options: Options { max_bytes: 64 << 20 }, world: World::new(0, false) }
            }

            pub async fn open(&self) -> Arc<dyn Bus> {
                self.world.broker.lock().max_bytes = Some(self.options.max_bytes);
                Arc::new(SimBus(Link::new(&self.world, 0)))
            }

            pub async fn open_with_p(&self) -> Arc<dyn Bus> {
                let bus = self.open().await;
                declare(&*bus, "p", &["a"]).await;
                bus
            }
        }
    }

    rules! { every_bus, |rule| rule(rig::Rig::new()),
        events_arrive_whole_and_in_order
        a_consumer_gets_only_its_sources_from_now_on
        a_change_of_sources_keeps_what_was_collected
        a_new_subscription_begins_with_what_was_left_unacked
        a_restart_keeps_the_backlog_and_repeats_nothing_acked
        a_repeated_id_is_delivered_once
        the_backlog_counts_a_consumers_own_unacked_events
        a_forgotten_consumer_collects_until_it_is_removed
        a_full_bus_refuses_loses_nothing_and_recovers
        large_events_flow
        what_a_screen_ends_is_done_and_the_rest_is_kept
        a_consumer_may_change_between_ordered_and_shared
    }
}

#[path = "../../../state/tests/conformance"]
mod store {
    mod leases;
    mod records;
    mod words;

    use std::sync::Arc;

    use self::words::*;
    use crate::link::Link;
    use crate::store::SimStore;
    use crate::world::World;

    pub struct Place(Arc<World>);

    impl Place {
        fn new() -> Self {
            Self(World::new(2, false))
        }

        fn fresh(&self) -> Self {
            Self::new()
        }

        async fn open(&self) -> hookspan_state::State {
            hookspan_state::simulate(Arc::new(SimStore { link: Link::new(&self.0, 0), is_shared: true })).await.unwrap()
        }
    }

    rules! { records, |rule| rule(&Place::new()),
        a_record_is_read_back_and_replaced
        a_condition_that_does_not_hold_changes_nothing
        a_revision_never_returns
        of_many_racing_writers_exactly_one_wins
        an_expired_record_is_absent
        a_batch_is_made_in_order
        a_listing_is_in_byte_order_and_stays_in_its_prefix
        a_value_may_be_of_any_size
        a_bad_key_is_refused
        records_outlast_the_process
        namespaces_are_apart
    }

    rules! { leases, |rule| rule(&Place::new()),
        a_lease_excludes_others_in_the_process_until_it_is_released_or_dropped
        a_caller_that_gives_up_leaves_nothing_behind
        released_work_goes_to_the_replica_that_waits
        a_newcomer_is_given_its_share
        a_lock_has_one_holder_among_replicas
    }
}
