//! Which nodes hold the keyspace's copies, and whether a quorum of them still has every write.
//!
//! A copy that was added, or streamed from a single other one, may lack writes until a repair.
//! Reading all copies is safe meanwhile, for as long as one of every old quorum is among them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

/// In the place of the birth of a node that another is taking over, with its ID.
const REPLACED: i64 = -1;
/// In the place of the birth of a node that is handing its copies on.
const LEAVING: i64 = -2;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ring {
    /// The copies in each datacenter.
    pub replication: BTreeMap<String, u32>,
    /// By host ID: when its data folder was made, once that is known.
    pub nodes: BTreeMap<String, Option<i64>>,
}

/// The ring as the database has it now.
#[derive(Debug, Default)]
pub struct Sighting {
    pub ring: Ring,
    pub joining: BTreeSet<String>,
    /// Once they are gone, nothing tells them from nodes that were removed by force.
    pub leaving: BTreeSet<String>,
    /// Tablets move whole, also when the replication changes.
    pub has_tablets: bool,
    /// A new node is filled from all other copies.
    pub repairs_as_it_joins: bool,
}

/// The last ring that was known to be whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trusted {
    pub ring: Ring,
    /// What has happened to it since. Only an operator clears it.
    pub unrepaired: Option<String>,
}

impl Ring {
    pub fn copies(&self) -> u32 {
        self.replication.values().sum()
    }
}

impl Trusted {
    pub fn new(ring: Ring) -> Self {
        Self { ring, unrepaired: None }
    }

    /// Takes in what is safe to, and notes what is not. Fails if acknowledged writes may be gone.
    pub fn review(&mut self, now: &Sighting) -> Result<(), String> {
        self.ring
            .nodes
            .retain(|id, birth| *birth != Some(LEAVING) || now.ring.nodes.contains_key(id));
        let mut gone = 0;
        for (id, birth) in &mut self.ring.nodes {
            match now.ring.nodes.get(id) {
                _ if now.joining.contains(id) => *birth = Some(REPLACED),
                Some(_) if now.leaving.contains(id) => *birth = Some(LEAVING),
                Some(seen) if birth.is_none_or(|it| it == LEAVING) => *birth = *seen,
                Some(seen)
                    if *birth != Some(REPLACED) && seen.is_none_or(|it| *birth == Some(it)) => {}
                _ => gone += 1,
            }
        }
        let dropped = self.ring.replication.iter().map(|(datacenter, copies)| {
            copies.saturating_sub(now.ring.replication.get(datacenter).copied().unwrap_or(0))
        });
        let dropped: u32 = dropped.sum();
        // The nodes of a datacenter that was dropped are gone too, and must not count twice.
        let lost = dropped.max(gone);
        let is_new = |id: &String| !self.ring.nodes.contains_key(id) && !now.joining.contains(id);
        let change = if self.ring.replication != now.ring.replication {
            let (before, after) = (&self.ring.replication, &now.ring.replication);
            format!("the keyspace's replication changed from {before:?} to {after:?}")
        } else if gone > 0 || now.ring.nodes.keys().any(is_new) {
            "nodes of the database were replaced, added or removed".into()
        } else {
            return Ok(());
        };
        if lost > self.ring.copies() / 2 && !self.keeps_a_datacenter(now) {
            return Err(change);
        }
        let is_safe = (now.has_tablets && dropped == 0)
            || (now.repairs_as_it_joins && self.ring.replication == now.ring.replication);
        if is_safe && self.unrepaired.is_none() {
            self.ring = now.ring.clone();
        } else {
            self.unrepaired.get_or_insert(change);
        }
        Ok(())
    }

    /// Whether only whole datacenters went, with fewer copies than a quorum.
    fn keeps_a_datacenter(&self, now: &Sighting) -> bool {
        let kept =
            self.ring.replication.iter().filter(|(datacenter, copies)| {
                now.ring.replication.get(*datacenter) == Some(copies)
            });
        let kept: u32 = kept.map(|(_, copies)| copies).sum();
        let has_no_new_node = now.ring.nodes.keys().all(|id| self.ring.nodes.contains_key(id));
        kept < self.ring.copies() && kept * 2 >= self.ring.copies() && has_no_new_node
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A node's letter is its ID, and a capital has a new data folder.
    fn seen(replication: &[u32], nodes: &str) -> Sighting {
        let node = |letter: char| (letter.to_lowercase().collect(), Some(letter as i64));
        let replication = replication.iter().zip(0..).map(|(copies, dc)| (dc.to_string(), *copies));
        let ring =
            Ring { replication: replication.collect(), nodes: nodes.chars().map(node).collect() };
        Sighting { ring, ..Sighting::default() }
    }

    fn verdict(before: Sighting, sightings: &[Sighting]) -> &'static str {
        let mut trusted = Trusted::new(before.ring);
        match sightings.iter().try_for_each(|now| trusted.review(now)) {
            Err(_) => "unsafe",
            Ok(()) if trusted.unrepaired.is_some() => "unrepaired",
            Ok(()) => "whole",
        }
    }

    #[test]
    fn a_new_copy_needs_a_repair_and_a_lost_quorum_stops_service() {
        for (before, after, expected) in [
            (seen(&[3], "abc"), seen(&[3], "abc"), "whole"),
            (seen(&[1], "abc"), seen(&[3], "abc"), "unrepaired"),
            (seen(&[3], "abc"), seen(&[3, 3], "abcdef"), "unrepaired"),
            (seen(&[3, 3], "abcdefgh"), seen(&[3], "abc"), "unrepaired"),
            (seen(&[3], "abc"), seen(&[3], "abd"), "unrepaired"),
            (seen(&[3], "abc"), seen(&[3], "abC"), "unrepaired"),
            (seen(&[3], "abc"), seen(&[3], "abcde"), "unrepaired"),
            (seen(&[3], "abc"), seen(&[3], "ade"), "unsafe"),
            (seen(&[3], "abc"), seen(&[1], "abc"), "unsafe"),
            (seen(&[1], "abc"), seen(&[1], "abd"), "unsafe"),
        ] {
            let what = format!("{before:?} to {after:?}");
            assert_eq!(verdict(before, &[after]), expected, "{what}");
        }
    }

    #[test]
    fn a_change_stays_unrepaired_when_it_is_undone() {
        assert_eq!(
            verdict(seen(&[3], "abc"), &[seen(&[3], "abd"), seen(&[3], "abc")]),
            "unrepaired"
        );
    }

    #[test]
    fn a_node_that_takes_over_an_id_is_known_before_it_can_be_asked() {
        let joining = || Sighting { joining: ["c".into()].into(), ..seen(&[3], "abc") };
        assert_eq!(verdict(seen(&[3], "abc"), &[joining()]), "whole");
        let mut joined = seen(&[3], "abc");
        joined.ring.nodes.insert("c".into(), None);
        assert_eq!(verdict(seen(&[3], "abc"), &[joining(), joined]), "unrepaired");
    }

    #[test]
    fn what_the_database_does_safely_needs_no_operator() {
        let on_tablets = Sighting { has_tablets: true, ..seen(&[3], "abd") };
        assert_eq!(verdict(seen(&[2], "abc"), &[on_tablets]), "whole");
        let repaired = |ring| Sighting { repairs_as_it_joins: true, ..ring };
        assert_eq!(verdict(seen(&[3], "abc"), &[repaired(seen(&[3], "abd"))]), "whole");
        assert_eq!(verdict(seen(&[1], "abc"), &[repaired(seen(&[3], "abc"))]), "unrepaired");
    }

    #[test]
    fn fewer_copies_need_a_repair_on_tablets_too() {
        let on_tablets = |copies| Sighting { has_tablets: true, ..seen(&[copies], "abc") };
        assert_eq!(verdict(seen(&[3], "abc"), &[on_tablets(2)]), "unrepaired");
        assert_eq!(verdict(seen(&[3], "abc"), &[on_tablets(2), on_tablets(1)]), "unsafe");
    }

    #[test]
    fn only_a_node_that_was_seen_to_leave_has_handed_its_copies_on() {
        let leaving =
            |id: &str, nodes| Sighting { leaving: [id.into()].into(), ..seen(&[3], nodes) };
        let two_leave = [leaving("e", "abcde"), leaving("d", "abcd"), seen(&[3], "abc")];
        assert_eq!(verdict(seen(&[3], "abcde"), &two_leave), "whole");
        let stays = [leaving("d", "abcd"), seen(&[3], "abcd"), seen(&[3], "abc")];
        assert_eq!(verdict(seen(&[3], "abcd"), &stays), "unrepaired");
    }
}
