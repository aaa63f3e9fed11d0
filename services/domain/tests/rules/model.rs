//! The rules, written again as plainly as they can be, against the real record.

use std::collections::{BTreeMap, BTreeSet};

use keywell_domain::{Algorithm, Claim, Limits, Record, Rejection};
use proptest::{collection::vec, option, prelude::*};
use serde_json::Value;

use crate::device::{Stored, device_keys_json, key_json, key_value, name, upload};

const CAP: usize = 30;
const LIMITS: Limits = Limits { keys_per_device: CAP as u32, ..Limits::DEFAULT };
const ALGORITHMS: [&str; 2] = ["signed_curve25519", "other"];

/// An algorithm's index, an ID and a value. Small ranges make them collide.
type Key = (usize, u32, u32);
/// A key's full ID, its value, and whether it is a fallback key.
type Issued = (String, String, bool);

#[derive(Clone, Debug)]
enum Step {
    Upload { identity: Option<u32>, keys: Vec<Key>, fallback: Option<Key> },
    Claim { algorithm: usize, count: u32, always_fallback: bool },
    Reset,
    Delete,
}

#[derive(Clone, Default)]
struct Model {
    held: bool,
    identity: Option<u32>,
    unclaimed: Vec<Key>,
    spent: BTreeSet<u32>,
    fallbacks: BTreeMap<usize, (Key, bool)>,
    replaced: BTreeSet<u32>,
    /// Every value that has been a fallback key, and those that were dropped after their use.
    ever_fallback: BTreeSet<u32>,
    dropped_used: BTreeSet<u32>,
}

fn id((algorithm, id, _): Key) -> String {
    format!("{}:{id}", ALGORITHMS[algorithm])
}

impl Model {
    fn count(&self, algorithm: usize) -> usize {
        self.unclaimed.iter().filter(|key| key.0 == algorithm).count()
    }

    fn drop_keys(&mut self) {
        self.unclaimed.clear();
        let used = std::mem::take(&mut self.fallbacks).into_values().filter(|(_, used)| *used);
        self.dropped_used.extend(used.map(|(key, _)| key.2));
    }

    fn figures(&self) -> impl PartialEq + use<> {
        let unused = [0, 1].map(|lane| self.fallbacks.get(&lane).is_some_and(|(_, used)| !used));
        (self.held, self.count(0), self.count(1), unused)
    }

    fn after_upload(
        &self,
        identity: Option<u32>,
        keys: &[Key],
        fallback: Option<Key>,
    ) -> Result<Self, &'static str> {
        let is_new = identity.zip(self.identity).is_some_and(|(new, old)| new != old);
        let mut next = self.clone();
        if is_new {
            next.drop_keys();
        }
        next.identity = identity.or(next.identity);
        next.held |= identity.is_some();
        let may_have_left =
            |value| self.spent.contains(value) || self.ever_fallback.contains(value);
        for &key in keys.iter().filter(|key| !may_have_left(&key.2)) {
            if next.unclaimed.iter().any(|held| id(*held) == id(key) && held.2 != key.2) {
                return Err("conflict");
            }
            if next.unclaimed.iter().all(|held| held.2 != key.2) {
                next.unclaimed.push(key);
                next.held = true;
            }
        }
        if next.count(0) > CAP || next.count(1) > CAP {
            return Err("too many");
        }
        if let Some(key @ (algorithm, _, value)) = fallback
            && !next.replaced.contains(&value)
            && !next.spent.contains(&value)
            && next.unclaimed.iter().all(|held| held.2 != value)
            && next.fallbacks.get(&algorithm).is_none_or(|(held, _)| held.2 != value)
        {
            let old = next.fallbacks.insert(algorithm, (key, next.dropped_used.contains(&value)));
            next.replaced.extend(old.map(|(old, _)| old.2));
            next.ever_fallback.insert(value);
            next.held = true;
        }
        Ok(next)
    }

    fn claim(&mut self, algorithm: usize, count: u32, always_fallback: bool) -> Vec<Issued> {
        let keys = self.unclaimed.extract_if(.., |key| key.0 == algorithm).take(count as usize);
        let keys: Vec<_> = keys.collect();
        self.spent.extend(keys.iter().map(|key| key.2));
        let mut issued: Vec<_> =
            keys.iter().map(|key| (id(*key), key_value(key.2), false)).collect();
        if let Some((key, used)) = self.fallbacks.get_mut(&algorithm)
            && (keys.len() < count as usize || always_fallback)
            && keys.iter().all(|spent| spent.1 != key.1)
        {
            *used |= keys.is_empty();
            issued.push((id(*key), key_value(key.2), true));
        }
        issued
    }
}

fn run(step: &Step, record: &mut Record, model: &mut Model) {
    match step {
        Step::Upload { identity, keys, fallback } => {
            let json = |key: &Key| (id(*key), key_json(key.2));
            let upload = upload(
                identity.map(device_keys_json).as_deref(),
                &keys.iter().map(json).collect::<Vec<_>>(),
                &fallback.iter().map(json).collect::<Vec<_>>(),
            );
            let real = record.upload(&upload, &LIMITS).unwrap();
            match (real, model.after_upload(*identity, keys, *fallback)) {
                (Ok(_), Ok(next)) => *model = next,
                (Err(Rejection::KeyConflict(_)), Err("conflict")) => {}
                (Err(Rejection::TooManyKeys { .. }), Err("too many")) => {}
                (real, modelled) => panic!("{real:?}, but the model says {:?}", modelled.err()),
            }
        }
        &Step::Claim { algorithm, count, always_fallback } => {
            let mut claim = Claim::new(Algorithm::new(ALGORITHMS[algorithm]), count, &LIMITS);
            claim.always_include_fallback = always_fallback;
            let issued = record.claim(&claim).unwrap().into_iter().map(|issued| {
                let json: Value = serde_json::from_str(&issued.key.json(&name())).unwrap();
                (issued.key.id(), json["key"].as_str().unwrap().to_owned(), issued.is_fallback)
            });
            assert_eq!(issued.collect::<Vec<_>>(), model.claim(algorithm, count, always_fallback));
        }
        Step::Reset => {
            let dropped = std::mem::take(&mut model.unclaimed).len();
            assert_eq!(record.reset_keys(&LIMITS).unwrap() as usize, dropped);
        }
        Step::Delete => {
            assert_eq!(record.delete(&LIMITS).unwrap(), std::mem::take(&mut model.held));
            model.drop_keys();
        }
    }
}

fn assert_same_counts(record: &Record, model: &Model) {
    assert_eq!(record.counts().is_some(), model.held);
    let counts = record.counts().unwrap_or_default();
    for (index, algorithm) in ALGORITHMS.map(Algorithm::new).into_iter().enumerate() {
        let count = counts.one_time_keys.iter().find(|(counted, _)| *counted == algorithm);
        assert_eq!(count.map_or(0, |(_, count)| *count as usize), model.count(index));
        let unused = model.fallbacks.get(&index).is_some_and(|(_, used)| !used);
        assert_eq!(counts.unused_fallback.contains(&algorithm), unused);
    }
}

fn step() -> impl Strategy<Value = Step> {
    let algorithm = || prop_oneof![4 => Just(0), 1 => Just(1)];
    let key = (algorithm(), 0..300u32, option::weighted(0.1, 0..300u32))
        .prop_map(|(algorithm, id, value)| (algorithm, id, value.unwrap_or(id)));
    let identity = option::weighted(0.2, prop_oneof![3 => Just(1), 1 => Just(2)]);
    let keys = prop_oneof![vec(key.clone(), 0..3), vec(key, 0..25)];
    let fallback = option::weighted(0.3, (algorithm(), 0..20u32, 295..304u32));
    prop_oneof![
        12 => (identity, keys, fallback)
            .prop_map(|(identity, keys, fallback)| Step::Upload { identity, keys, fallback }),
        12 => (algorithm(), 1..12u32, prop::bool::weighted(0.2)).prop_map(
            |(algorithm, count, always_fallback)| Step::Claim { algorithm, count, always_fallback }
        ),
        1 => Just(Step::Reset),
        1 => Just(Step::Delete),
    ]
}

proptest! {
    #![proptest_config(crate::seeded(128))]

    /// Each inner list is merged into one write, after a restore or not.
    #[test]
    fn a_record_answers_as_the_model_does(
        writes in vec((prop::bool::weighted(0.03), vec(step(), 1..4)), 1..40),
    ) {
        let (mut stored, mut model) = (Stored::default(), Model::default());
        for (restored, steps) in writes {
            let mut is_news = restored && !model.unclaimed.is_empty();
            if restored {
                stored.epoch += 1;
                model.spent.extend(model.unclaimed.drain(..).map(|key| key.2));
            }
            stored.with(|record| {
                assert_same_counts(record, &model);
                for step in &steps {
                    let before = model.figures();
                    run(step, record, &mut model);
                    is_news |= model.figures() != before;
                    assert_same_counts(record, &model);
                }
            });
            assert_eq!(stored.last_change.as_ref().is_some_and(|change| change.is_news), is_news);
        }
    }
}
