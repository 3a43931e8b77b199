//! What the buses do about damage, edits and a broken link.

mod damage;
mod edits;
mod links;

/// Makes a module of tests for each kind of broker, with one test for each rule.
macro_rules! on_brokers {
    ($($rule:ident)*) => {
        $crate::faults::on_brokers!(nats_old, NatsOld: $($rule)*);
        $crate::faults::on_brokers!(nats_current, NatsCurrent: $($rule)*);
        $crate::faults::on_brokers!(rabbitmq, RabbitMq: $($rule)*);
    };
    ($module:ident, $kind:ident: $($rule:ident)*) => {
        mod $module {$(
            #[tokio::test]
            #[ignore = "needs the broker"]
            async fn $rule() {
                super::$rule($crate::rig::Rig::new($crate::rig::Kind::$kind)).await;
            }
        )*}
    };
}
use on_brokers;
