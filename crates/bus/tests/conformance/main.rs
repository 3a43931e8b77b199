//! The contract of `hookspan_core::Bus`, checked on every bus.
//!
//! The brokers' cases are ignored unless asked for: `cargo test -p hookspan-bus -- --include-ignored`,
//! with the paths of two NATS servers in `NATS_SERVER_OLD` and `NATS_SERVER_CURRENT`.

mod brokers;
mod every_bus;
mod faults;
mod rig;
mod servers;
mod words;

/// Makes a test of each rule, on one kind of bus.
macro_rules! rules {
    ($kind:ident, #[$needs:meta], $module:ident: $($rule:ident)*) => {$(
        #[tokio::test]
        #[$needs]
        async fn $rule() {
            crate::$module::$rule(crate::rig::Rig::new(crate::rig::Kind::$kind)).await;
        }
    )*};
}

macro_rules! every_bus {
    ($kind:ident, #[$needs:meta]) => {
        rules! { $kind, #[$needs], every_bus:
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
    };
}

macro_rules! broker {
    ($module:ident, $kind:ident, #[$needs:meta]) => {
        mod $module {
            every_bus!($kind, #[$needs]);
            rules! { $kind, #[$needs], brokers:
                an_event_over_the_limit_is_refused_and_harms_no_other
                each_replica_routes_by_its_own_sources_and_to_the_others_consumers
                shared_subscriptions_split_the_events_and_keep_what_they_hold
                a_mute_owner_is_replaced_and_cannot_ack_when_it_wakes
                an_ack_lost_with_the_connection_repeats_nothing
                a_deleted_consumer_is_declared_again
                deleted_storage_is_declared_again
                a_consumer_removed_by_another_replica_stays_removed
                a_second_replica_needs_shared_state
                a_newer_envelope_stays_on_the_broker
            }
        }
    };
}

mod embedded {
    every_bus!(Embedded, #[doc = "Needs no server."]);
}

broker!(nats_old, NatsOld, #[ignore = "needs nats-server 2.9.10"]);
broker!(nats_current, NatsCurrent, #[ignore = "needs a current nats-server"]);
broker!(rabbitmq, RabbitMq, #[ignore = "needs rabbitmq-server"]);
