//! Which replica should have which name. It is a pure function of the replicas' records.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use hookspan_core::{Millis, Uid};
use serde::{Deserialize, Serialize};

/// A replica's record.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    /// The long-running work that it owns or would own.
    pub work: BTreeSet<String>,
    /// The short locks that it holds or waits for, and since when. The time only orders the queue.
    pub locks: BTreeMap<String, Millis>,
    /// What it holds, or is about to.
    pub claims: BTreeSet<String>,
    /// It cannot do its work now, and has it only while no other replica can.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unfit: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Standing {
    /// It has missed heartbeats. It keeps what it has, and is given nothing.
    Late,
    /// It takes work that has no owner, but none is moved to it yet.
    New,
    Settled,
}

pub struct Member<'a> {
    pub id: Uid,
    pub presence: &'a Presence,
    pub standing: Standing,
}

/// How much work each replica has: of each kind (a name's first segment), and in all.
#[derive(Default)]
struct Loads<'a>(HashMap<(Uid, Option<&'a str>), i64>);

impl<'a> Loads<'a> {
    fn of(&self, id: Uid, name: &'a str) -> (i64, i64) {
        let load = |kind| self.0.get(&(id, kind)).copied().unwrap_or(0);
        (load(name.split('/').next()), load(None))
    }

    fn add(&mut self, id: Uid, name: &'a str, change: i64) {
        for kind in [name.split('/').next(), None] {
            *self.0.entry((id, kind)).or_default() += change;
        }
    }

    /// The best taker of some work, and whether it is unfit.
    fn lightest(&self, members: &[Member], name: &'a str, least: Standing) -> Option<(Uid, bool)> {
        let willing = members.iter().filter(|member| member.standing >= least && member.presence.work.contains(name));
        willing
            .map(|member| (member.id, member.presence.unfit))
            .min_by_key(|&(id, unfit)| (unfit, self.of(id, name), id))
    }
}

/// The replica that should have each name that is wanted.
pub fn assign<'a>(members: &[Member<'a>]) -> BTreeMap<&'a str, Uid> {
    let mut owners = BTreeMap::new();
    let mut loads = Loads::default();
    let mut movable = BTreeMap::new();
    for member in members {
        for name in &member.presence.claims {
            owners.insert(name.as_str(), member.id);
            if member.presence.work.contains(name) && member.standing > Standing::Late {
                loads.add(member.id, name, 1);
                movable.insert(name.as_str(), (member.id, member.presence.unfit));
            }
        }
    }

    let mut queue: Vec<_> = (members.iter().filter(|member| member.standing > Standing::Late))
        .flat_map(|member| member.presence.locks.iter().map(|(name, since)| (since, member.id, name.as_str())))
        .collect();
    queue.sort();
    for (_, id, name) in queue {
        owners.entry(name).or_insert(id);
    }

    let wanted: BTreeSet<&str> = members.iter().flat_map(|member| &member.presence.work).map(String::as_str).collect();
    for name in wanted {
        if !owners.contains_key(name)
            && let Some((taker, _)) = loads.lightest(members, name, Standing::New)
        {
            owners.insert(name, taker);
            loads.add(taker, name, 1);
        }
    }

    for (name, (owner, is_unfit)) in movable {
        let Some((taker, false)) = loads.lightest(members, name, Standing::Settled) else { continue };
        let ((kind, all), (takers_kind, takers_all)) = (loads.of(owner, name), loads.of(taker, name));
        // Only a move that leaves the loads more even is made, so the moves come to an end.
        if is_unfit || (takers_kind + 1, takers_all + 1) < (kind, all) {
            owners.insert(name, taker);
            loads.add(owner, name, -1);
            loads.add(taker, name, 1);
        }
    }
    owners
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(replicas: &[Presence], standing: impl Fn(usize) -> Standing) -> BTreeMap<String, usize> {
        let member = |(at, presence)| Member { id: Uid(at as u128), presence, standing: standing(at) };
        let members: Vec<_> = replicas.iter().enumerate().map(member).collect();
        assign(&members).into_iter().map(|(name, id)| (name.to_owned(), id.0 as usize)).collect()
    }

    fn presence(work: &[&str], claims: &[&str]) -> Presence {
        let set = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        Presence { work: set(work), claims: set(claims), ..Presence::default() }
    }

    #[test]
    fn work_moves_only_to_a_settled_replica_and_none_goes_to_a_late_one() {
        let all = ["p/a", "p/b", "p/c"];
        let replicas = [presence(&all, &all[..2]), presence(&all, &[])];
        let second_gets = |second| {
            plan(&replicas, |at| [Standing::Settled, second][at]).into_values().filter(|&owner| owner == 1).count()
        };
        assert_eq!([Standing::Late, Standing::New, Standing::Settled].map(second_gets), [0, 1, 1]);

        let replicas = [presence(&all, &all), presence(&all, &[])];
        assert!(plan(&replicas, |at| [Standing::Settled, Standing::New][at]).into_values().all(|owner| owner == 0));
    }

    #[test]
    fn an_unfit_replica_keeps_its_work_only_while_no_other_is_fit() {
        let unfit = |claims| Presence { unfit: true, ..presence(&["p/a"], claims) };
        assert_eq!(plan(&[unfit(&["p/a"]), presence(&["p/a"], &[])], |_| Standing::Settled)["p/a"], 1);
        assert_eq!(plan(&[unfit(&[]), presence(&["p/a"], &[])], |_| Standing::Settled)["p/a"], 1);
        assert_eq!(plan(&[unfit(&[]), unfit(&["p/a"])], |_| Standing::Settled)["p/a"], 1);
    }

    #[test]
    fn single_pieces_of_different_kinds_are_spread_too() {
        let all = ["pipeline/a", "subscription/a"];
        let owners = plan(&[presence(&all, &all), presence(&all, &[])], |_| Standing::Settled);
        assert_ne!(owners["pipeline/a"], owners["subscription/a"]);
    }

    #[test]
    fn a_lock_goes_to_the_longest_waiter() {
        let waiter = |since| Presence { locks: [("token/a".to_owned(), Millis(since))].into(), ..Presence::default() };
        assert_eq!(plan(&[waiter(9), waiter(3), waiter(5)], |_| Standing::Settled)["token/a"], 1);
    }

    #[test]
    fn in_any_order_of_steps_the_moves_end_with_even_loads() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let names: Vec<_> = (0..random.usize(1..24)).map(|n| format!("{}/{n}", random.char('a'..='c'))).collect();
            let idle = Presence { work: names.iter().cloned().collect(), ..Presence::default() };
            let mut replicas = vec![idle; random.usize(2..6)];
            for name in &names {
                replicas[random.usize(..2)].claims.insert(name.clone());
            }
            for step in 0.. {
                let holder = |name: &String| replicas.iter().position(|replica| replica.claims.contains(name));
                let owners = plan(&replicas, |_| Standing::Settled);
                let pending: Vec<_> = owners.iter().filter(|(name, owner)| holder(name) != Some(**owner)).collect();
                let Some((name, &owner)) = random.choice(pending) else { break };
                match holder(name) {
                    Some(holder) => replicas[holder].claims.remove(name),
                    None => replicas[owner].claims.insert(name.clone()),
                };
                assert!(step < 4 * names.len(), "seed {seed} flaps");
            }
            for kind in ['a', 'b', 'c'] {
                let loads =
                    replicas.iter().map(|replica| replica.claims.iter().filter(|n| n.starts_with(kind)).count());
                assert!(loads.clone().max() <= loads.min().map(|least| least + 1), "seed {seed}: {replicas:?}");
            }
        }
    }
}
