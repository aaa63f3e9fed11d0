//! Many users with one device each, and an account of their keys.

use std::{
    cell::{Cell, RefCell},
    collections::HashSet,
};

use futures_util::{StreamExt, stream};
use keywell_testkit::{CLAIM_PATH, HS_TOKEN, Http};
use serde_json::{Value, json};

pub struct Stock {
    users: usize,
    keys_each: usize,
    next_user: Cell<usize>,
    issued: RefCell<HashSet<String>>,
}

fn user(index: usize) -> String {
    format!("@_bridge_{index}:localhost")
}

impl Stock {
    /// One upload at a time, so that each is an append of its own.
    pub async fn upload(http: &Http, users: usize, keys_each: usize) -> Self {
        for index in 0..users {
            let key = |key| (format!("k:{key}"), json!(format!("key {key} of {index}")));
            let body = json!({"one_time_keys": Value::from_iter((0..keys_each).map(key))});
            http.upload_as(&user(index), "S", body).await.ok();
        }
        Self { users, keys_each, next_user: Cell::new(0), issued: RefCell::default() }
    }

    /// Asks the next `count` users for a key each, and says whether all came. None may come twice.
    pub async fn claim(&self, http: &Http, count: usize) -> bool {
        let first = self.next_user.replace(self.next_user.get() + count);
        let users = Vec::from_iter((first..first + count).map(|index| user(index % self.users)));
        let body = Value::from_iter(users.iter().map(|user| (user, json!({"S": ["k"]}))));
        let Ok(response) = http.post(CLAIM_PATH, body).bearer_auth(HS_TOKEN).send().await else {
            return false;
        };
        let answer: Value = response.json().await.unwrap_or_default();
        let keys = users.iter().filter_map(|user| answer[user]["S"].as_object()?.values().next());
        let keys = Vec::from_iter(keys.map(|key| key.as_str().unwrap()));
        for key in &keys {
            assert!(self.issued.borrow_mut().insert((*key).into()), "{key} came twice");
        }
        keys.len() == count
    }

    /// The keys that were asked for in vain, each of which may be burnt.
    pub fn unanswered(&self) -> usize {
        self.next_user.get() - self.issued.borrow().len()
    }

    /// Claims all that is left, and returns how many keys never came.
    pub async fn exhaust(&self, http: &Http) -> usize {
        let held = async |index| {
            let counts = http.upload_as(&user(index), "S", "{}").await.ok();
            counts["one_time_key_counts"]["k"].as_u64().unwrap_or(0) as usize
        };
        let held: Vec<_> = stream::iter(0..self.users).map(held).buffered(8).collect().await;
        let expected = self.issued.borrow().len() + held.iter().sum::<usize>();
        for _ in 0..held.into_iter().max().unwrap() {
            self.claim(http, self.users).await;
        }
        assert_eq!(self.issued.borrow().len(), expected, "the counts were not what was held");
        self.users * self.keys_each - expected
    }
}
