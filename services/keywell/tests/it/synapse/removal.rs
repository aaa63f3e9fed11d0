//! However Synapse loses a device, keywell drops its keys, and no others.

use keywell_testkit::{Backend, Client, Device, eventually};
use reqwest::Method;
use serde_json::json;

use super::Stack;

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn keys_go_when_their_device_does() {
    let stack = Stack::start(Backend::Embedded).await;
    logout_purges_one_device(&stack).await;
    logout_of_all_purges_every_device(&stack).await;
    deletion_purges_the_named_devices(&stack).await;
    a_refused_deletion_purges_nothing(&stack).await;
    deactivation_purges_every_device(&stack).await;
    removals_behind_keywells_back_are_found(&stack).await;
}

async fn logout_purges_one_device(stack: &Stack) {
    let user = User::new(stack, "logout").await;
    user.logins[0].post("logout", "{}").await.ok();
    assert_eq!(user.held().await, [false, true, true]);
    assert_eq!(stack.alice.claim_key(&user.devices[0]).await, None);
    user.logins[0].upload(&user.devices[0].top_up()).await.assert_error(401, "M_UNKNOWN_TOKEN");
}

async fn logout_of_all_purges_every_device(stack: &Stack) {
    let user = User::new(stack, "logout_all").await;
    user.logins[0].post("logout/all", "{}").await.ok();
    assert_eq!(user.held().await, [false; 3]);
}

async fn deletion_purges_the_named_devices(stack: &Stack) {
    let user = User::new(stack, "deletion").await;
    user.bridge().call(Method::DELETE, "devices/B%2B%20C", "{}").await.ok();
    assert_eq!(user.held().await, [true, false, true]);
    user.bridge().post("delete_devices", json!({"devices": ["D", "UNKNOWN"]})).await.ok();
    assert_eq!(user.held().await, [true, false, false]);
}

async fn a_refused_deletion_purges_nothing(stack: &Stack) {
    let user = User::new(stack, "refused").await;
    // Synapse wants more than a device's own token for these.
    let login = &user.logins[0];
    assert_eq!(login.call(Method::DELETE, "devices/D", "{}").await.status, 401);
    assert_eq!(login.post("delete_devices", json!({"devices": ["D"]})).await.status, 401);
    assert_eq!(login.post("account/deactivate", "{}").await.status, 401);
    assert_eq!(user.held().await, [true; 3]);
}

async fn deactivation_purges_every_device(stack: &Stack) {
    let user = User::new(stack, "deactivation").await;
    user.bridge().post("account/deactivate", "{}").await.ok();
    assert_eq!(user.held().await, [false; 3]);
}

async fn removals_behind_keywells_back_are_found(stack: &Stack) {
    let user = User::new(stack, "behind").await;
    let direct = user.bridge().through(&stack.synapse.http);
    direct.call(Method::DELETE, "devices/D", "{}").await.ok();
    user.await_held([true, true, false]).await;
    direct.post("account/deactivate", "{}").await.ok();
    user.await_held([false; 3]).await;
}

/// A ghost with three devices, each logged in and with a key in keywell.
struct User<'a> {
    stack: &'a Stack,
    devices: [Device; 3],
    logins: Vec<Client>,
}

impl<'a> User<'a> {
    async fn new(stack: &'a Stack, name: &str) -> Self {
        let user_id = Device::ghost(name).user_id;
        let mut devices = ["A", "B+ C", "D"].map(|id| Device::new(&user_id, id));
        let mut logins = Vec::new();
        for device in &mut devices {
            let login = stack.synapse.log_in_ghost(device).await.through(&stack.server.http);
            login.upload(&device.upload().keys(&device.one_time_keys(1))).await.ok();
            logins.push(login);
        }
        Self { stack, devices, logins }
    }

    fn bridge(&self) -> Client {
        Client::masquerading(&self.stack.server.http, &self.devices[0])
    }

    async fn held(&self) -> Vec<bool> {
        let mut held = Vec::new();
        for device in &self.devices {
            held.push(self.stack.server.grpc.counts(device).await.is_some());
        }
        held
    }

    async fn await_held(&self, wanted: [bool; 3]) {
        let what = format!("keywell to hold {wanted:?}");
        eventually(&what, async || (self.held().await == wanted).then_some(())).await;
    }
}
