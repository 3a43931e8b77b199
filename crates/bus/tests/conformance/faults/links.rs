//! `is_up` follows the link to the broker.

use std::time::{Duration, Instant};

use hookspan_core::{Bus, BusError};

use crate::rig::*;
use crate::servers::Proxy;

super::on_brokers!(a_mute_or_cut_link_shows_within_seconds_and_so_does_its_return);

async fn becomes(bus: &dyn Bus, is_up: bool) {
    let began = Instant::now();
    let not_yet = || BusError::Unavailable(format!("is_up is not {is_up}"));
    patiently(async || (bus.is_up() == is_up).then_some(()).ok_or_else(not_yet)).await;
    assert!(began.elapsed() < Duration::from_secs(12), "it took {:?} to be {is_up}", began.elapsed());
}

async fn a_mute_or_cut_link_shows_within_seconds_and_so_does_its_return(rig: Rig) {
    let proxy = Proxy::to(rig.port).await;
    let bus = rig.open_at(proxy.port).await;
    declare(&*bus, "p", &["a"]).await;
    for is_cut in [false, true] {
        proxy.stall(true);
        if is_cut {
            proxy.cut();
        }
        becomes(&*bus, false).await;
        proxy.stall(false);
        becomes(&*bus, true).await;
        patiently(async || bus.publish(event("a", "", 0, 0)).await).await;
    }
}
