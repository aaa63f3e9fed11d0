//! The rules, applied one event at a time.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::{
    Event, Fact, Findings, Rule,
    facts::{Facts, Settled},
};

const EXAMPLES_A_RULE: usize = 5;

#[derive(Default)]
struct Device {
    /// Every key below this is from before a restore.
    void: u32,
    offered: u32,
    stored: u32,
    /// Every key below this is held or spent. It falls behind `stored` after a drop.
    present: u32,
    /// Nothing was uploaded since the last drop.
    is_emptied: bool,
    issued: HashSet<u32>,
    /// Every key below this is known to be spent.
    floor: u32,
    /// The unanswered claims, by ID.
    open_claims: HashMap<u64, Began>,
    looks: HashMap<u64, Began>,
    facts: Facts,
    told: Option<u32>,
    holds: Option<u32>,
}

/// What was true of its device when a request began, less what has been put in doubt since.
#[derive(Clone, Copy)]
struct Began {
    floor: u32,
    present: u32,
    is_emptied: bool,
    settled: Settled,
}

type Verdict = Result<(), (Rule, String)>;

/// Takes a history in order. Its memory grows with the keys that were issued, and with the reads.
#[derive(Default)]
pub struct Checker {
    devices: BTreeMap<u32, Device>,
    withheld: u64,
    accepted: Vec<u64>,
    delivered: BTreeSet<u64>,
    has_bridge: Option<bool>,
    findings: Findings,
}

impl Checker {
    /// Takes the next event.
    pub fn see(&mut self, event: &Event) {
        match *event {
            Event::Upload { device, ref keys } => {
                let device = self.device(device);
                device.offered = device.offered.max(keys.end);
                if std::mem::take(&mut device.is_emptied) {
                    device.requests().for_each(|began| began.is_emptied = false);
                }
            }
            Event::Stored { device, ref keys } => {
                let device = self.device(device);
                device.stored = device.stored.max(keys.end);
                device.present = device.present.max(keys.end);
            }
            Event::Counted { device, count } => {
                let device = self.device(device);
                device.floor = device.floor.max(device.present.saturating_sub(count));
            }
            Event::Drop { device } => {
                let device = self.device(device);
                device.present = 0;
                device.requests().for_each(|began| began.present = 0);
            }
            Event::Dropped { device } => {
                self.findings.drops += 1;
                self.device(device).is_emptied = true;
            }
            Event::Claim { id, device } => {
                self.findings.claims += 1;
                let device = self.device(device);
                device.open_claims.insert(id, device.begin());
            }
            Event::Claimed { id, device, key } => {
                self.judge("claim", id, device, |device| device.answer(id, key));
            }
            Event::Look { id, device } => {
                let device = self.device(device);
                device.looks.insert(id, device.begin());
            }
            Event::SawCount { id, device, count } => {
                self.judge("read", id, device, |device| device.see_count(id, count));
            }
            Event::Saw { id, device, fact } => {
                self.judge("read", id, device, |device| device.see_fact(id, fact));
            }
            Event::Change { device, fact } => self.device(device).facts.propose(fact),
            Event::Changed { device, fact } => self.device(device).facts.settle(fact),
            Event::Watched { device, count } => self.watched(device, count),
            Event::Restored => self.restore(),
            Event::Unsent { id, device } => {
                self.findings.claims -=
                    u64::from(self.device(device).open_claims.remove(&id).is_some());
            }
            Event::Withheld { keys } => self.withheld = self.withheld.saturating_add(keys),
            Event::Told { device, count } => self.device(device).told = Some(count),
            Event::Holds { device, count } => self.device(device).holds = Some(count),
            Event::Accepted { transaction } => self.accepted.push(transaction),
            Event::Delivered { transaction } => self.deliver(transaction),
            Event::End { has_bridge } => self.has_bridge = Some(has_bridge),
        }
    }

    fn judge(
        &mut self,
        kind: &str,
        id: u64,
        device: u32,
        see: impl FnOnce(&mut Device) -> Verdict,
    ) {
        if let Err((rule, problem)) = see(self.device(device)) {
            self.report(rule, format!("{kind} {id} of device {device} {problem}"));
        }
    }

    fn watched(&mut self, device: u32, count: Option<u32>) {
        let holds = self.device(device).holds;
        if holds.is_none() || holds != count {
            let problem = format!("device {device} holds {holds:?}, and a reader has {count:?}");
            self.report(Rule::CountsConverge, problem);
        }
    }

    fn deliver(&mut self, transaction: u64) {
        if let Some(last) = self.delivered.last().filter(|last| **last >= transaction) {
            self.report(Rule::Delivery, format!("transaction {transaction} came after {last}"));
        }
        self.delivered.insert(transaction);
    }

    fn restore(&mut self) {
        self.withheld = 0;
        for device in self.devices.values_mut() {
            self.findings.issued_keys += device.issued.len() as u64;
            let (void, facts) = (device.offered, std::mem::take(&mut device.facts).unsettled());
            let (offered, stored, present, floor) = (void, void, void, void);
            *device = Device { void, offered, stored, present, floor, facts, ..Device::default() };
        }
    }

    /// Judges what can be judged only at the end.
    pub fn finish(mut self) -> Findings {
        if self.has_bridge.is_none() || self.devices.is_empty() {
            self.report(Rule::Complete, "the history has no end, or no device".into());
            return self.findings;
        }
        let mut unexplained = 0;
        for (number, device) in std::mem::take(&mut self.devices) {
            unexplained += self.settle(number, &device);
        }
        if unexplained > self.withheld {
            let problem =
                format!("{unexplained} keys are gone, and replicas burnt {}", self.withheld);
            self.report(Rule::NothingLost, problem);
        }
        self.findings.transactions = self.accepted.len() as u64;
        for transaction in std::mem::take(&mut self.accepted) {
            if !self.delivered.contains(&transaction) {
                self.report(Rule::Delivery, format!("transaction {transaction} never came"));
            }
        }
        self.findings
    }

    /// Returns how many more keys are gone than the device's unanswered claims explain.
    fn settle(&mut self, number: u32, device: &Device) -> u64 {
        let (issued, unknown) = (device.issued.len() as u64, device.open_claims.len() as u64);
        self.findings.issued_keys += issued;
        self.findings.unknown_claims += unknown;
        let Some(holds) = device.holds else {
            self.report(Rule::Complete, format!("device {number} was not counted at the end"));
            return 0;
        };
        let accounted = u64::from(device.void) + issued + u64::from(holds);
        if accounted > device.offered.into() {
            let problem = format!(
                "device {number} gave {issued} of {} keys, and holds {holds}",
                device.offered
            );
            self.report(Rule::AtMostOnce, problem);
        }
        if accounted <= device.offered.into() && holds > device.offered.saturating_sub(device.floor)
        {
            let problem = format!(
                "device {number} holds {holds} keys, though claims passed over some of them"
            );
            self.report(Rule::OldestFirst, problem);
        }
        if self.has_bridge == Some(true) && device.told != Some(holds) {
            let problem =
                format!("device {number} holds {holds}, and the bridge heard {:?}", device.told);
            self.report(Rule::CountsConverge, problem);
        }
        let gone = u64::from(device.stored).saturating_sub(accounted);
        self.findings.burnt_keys += gone;
        gone.saturating_sub(unknown)
    }

    fn device(&mut self, number: u32) -> &mut Device {
        self.devices.entry(number).or_default()
    }

    fn report(&mut self, rule: Rule, problem: String) {
        let violations = &mut self.findings.violations;
        if violations.iter().filter(|(broken, _)| *broken == rule).count() < EXAMPLES_A_RULE {
            violations.push((rule, problem));
        }
    }
}

impl Device {
    fn begin(&self) -> Began {
        let Self { floor, present, is_emptied, .. } = *self;
        Began { floor, present, is_emptied, settled: self.facts.settled() }
    }

    fn requests(&mut self) -> impl Iterator<Item = &mut Began> {
        self.open_claims.values_mut().chain(self.looks.values_mut())
    }

    fn look(&self, id: u64) -> Result<Began, (Rule, String)> {
        self.looks.get(&id).copied().ok_or((Rule::Complete, "never began".into()))
    }

    /// A count that is too low says that keys are spent, so it shows when one of them comes.
    fn see_count(&mut self, id: u64, count: u32) -> Verdict {
        let Began { floor, present, is_emptied, .. } = self.look(id)?;
        let most = if is_emptied { 0 } else { self.offered.saturating_sub(floor) };
        if count > most {
            return Err((Rule::FreshReads, format!("saw {count} keys when {most} were left")));
        }
        self.floor = self.floor.max(present.saturating_sub(count));
        Ok(())
    }

    fn see_fact(&self, id: u64, fact: Fact) -> Verdict {
        let is_fresh = self.facts.may_hold(fact, self.look(id)?.settled);
        is_fresh.then_some(()).ok_or_else(|| (Rule::FreshReads, format!("saw {fact:?}")))
    }

    fn answer(&mut self, id: u64, key: Option<u32>) -> Verdict {
        let began = self.open_claims.remove(&id);
        let Began { floor, present, is_emptied, .. } =
            began.ok_or((Rule::Complete, "never began".into()))?;
        let Some(key) = key else {
            // An empty device has spent all that it was known to have.
            self.floor = self.floor.max(present);
            return Ok(());
        };
        if key >= self.offered {
            return Err((Rule::AtMostOnce, format!("got key {key}, which was never uploaded")));
        }
        if key < self.void {
            return Err((Rule::AtMostOnce, format!("got key {key}, from before a restore")));
        }
        if !self.issued.insert(key) {
            return Err((Rule::AtMostOnce, format!("got key {key} a second time")));
        }
        self.floor = self.floor.max(key + 1);
        if is_emptied {
            return Err((Rule::DropsHold, format!("got key {key}, which had been dropped")));
        }
        if key < floor {
            return Err((
                Rule::OldestFirst,
                format!("got key {key} when all below {floor} were gone"),
            ));
        }
        Ok(())
    }
}
