//! The workers in `examples/`, behind a real Synapse, do what docs/workers.md says.

use std::process::Command;

use keywell_testkit::{
    Backend, Bridge, Client, Deployment, Device, Process, SIGNED_CURVE25519, Server, Signal,
    Synapse, eventually, on_both_stores, required_variable,
};

use super::{FOR_WORKERS, TO_DEVICE, serve, shard_of, user};

on_both_stores!(
    #[ignore = "needs Synapse and the examples built: run scripts/test"]
    three_workers_decrypt_and_refill_through_kills_and_a_new_split
);

const TOKEN: &str = "token-of-the-workers";
const TOKEN_FLAG: &str = "--worker-token-file=worker-tokens";
const DEVICE_ID: &str = "WORKER";

struct Town {
    deployment: Deployment,
    grpc_address: String,
    alice: Client,
    /// One for each of three workers. The first stays with worker 0 of two, which is in Go.
    users: Vec<String>,
    /// What every worker must print, and what those that have ended did.
    sent: Vec<String>,
    printed: String,
}

impl Town {
    fn start(&self, index: u32, count: u32) -> Process {
        let language = if index == 0 { "GO" } else { "RUST" };
        let mut command =
            Command::new(required_variable(&format!("KEYWELL_TEST_{language}_WORKER")));
        command.args([&self.grpc_address, &format!("{index}/{count}")]).arg(self.deployment.dir());
        Process::spawn(command.args(&self.users).env("KEYWELL_GRPC_TOKEN", TOKEN))
    }

    /// Alice claims a key for each message, knowing only what Synapse tells her.
    async fn write_to_all(&mut self, times: usize) {
        let sender = Device::new(&self.alice.user_id, "PHONE");
        for user_id in std::iter::repeat_n(&self.users, times).flatten() {
            let identity = self.alice.device_keys(user_id, DEVICE_ID).await.unwrap();
            let key = self.alice.claim(user_id, DEVICE_ID).await.unwrap();
            let text = format!("secret {}", self.sent.len());
            let content = sender.encrypt(&identity, &key, &text);
            self.alice.send_to_device("m.room.encrypted", (user_id, DEVICE_ID), &content).await;
            self.sent.push(format!("{user_id} got {text:?}\n"));
        }
    }

    async fn await_all_read(&self, workers: &mut [Process]) {
        eventually("every message to be decrypted", async || {
            assert!(workers.iter_mut().all(Process::is_running), "a worker exited");
            let printed =
                self.printed.clone() + &String::from_iter(workers.iter().map(Process::stdout));
            self.sent.iter().all(|line| printed.contains(line)).then_some(())
        })
        .await;
    }

    async fn await_stock(&self, server: &Server, least: u32) {
        for user_id in &self.users {
            let device = Device::new(user_id, DEVICE_ID);
            let held = async || {
                server
                    .grpc
                    .counts(&device)
                    .await
                    .filter(|it| it.one_time_keys[SIGNED_CURVE25519] >= least)
            };
            eventually("a worker to upload keys", held).await;
        }
    }

    /// Synapse drops what it sends while keywell is down. One more is the message of no sense.
    async fn await_stored(&self, server: &Server) {
        let stored = async || {
            server.metric("keywell_messages_total", &[("outcome", "stored")]).await as usize
        };
        eventually("keywell to store every message", async || {
            (stored().await > self.sent.len()).then_some(())
        })
        .await;
    }
}

async fn three_workers_decrypt_and_refill_through_kills_and_a_new_split(backend: Backend) {
    let deployment = Deployment::for_homeserver(crate::BINARY, backend).await.on_fixed_ports();
    deployment.set_registration_field("url", deployment.url());
    deployment.write("worker-tokens", TOKEN);
    let (synapse, bridge) = (Synapse::start(&deployment).await, Bridge::start().await);
    let server = serve(&deployment, &bridge, &[FOR_WORKERS, TOKEN_FLAG, &synapse.flag()]).await;
    let fits =
        |index: u32| move |id: &String| [shard_of(id, 3), shard_of(id, 2)] == [index, index.min(1)];
    let users = Vec::from_iter((0..3).map(|index| (0..).map(user).find(fits(index)).unwrap()));
    for user_id in &users {
        synapse.register_ghost(&Device::new(user_id, DEVICE_ID)).await;
    }
    let (alice, grpc_address) =
        (synapse.register("alice").await, server.grpc.url["http://".len()..].into());
    let mut town =
        Town { deployment, grpc_address, alice, users, sent: Vec::new(), printed: String::new() };

    let mut workers = Vec::from_iter((0..3).map(|index| town.start(index, 3)));
    town.await_stock(&server, 50).await;
    town.alice
        .send_to_device("m.room.encrypted", (&town.users[0], DEVICE_ID), &serde_json::json!({}))
        .await;
    town.write_to_all(26).await;
    town.await_all_read(&mut workers).await;
    town.await_stock(&server, 25).await;
    for (worker, user_id) in workers.iter().zip(&town.users) {
        assert!(
            worker.stdout().lines().all(|line| line.starts_with(user_id)),
            "{}",
            worker.stdout()
        );
    }

    town.printed += &workers.remove(0).stop(Signal::SIGKILL).await.stdout;
    workers[0].signal(Signal::SIGSTOP);
    town.write_to_all(2).await;
    town.await_stored(&server).await;
    let server = server.restart(Signal::SIGKILL).await;
    workers[0].signal(Signal::SIGCONT);
    workers.insert(0, town.start(0, 3));
    town.await_all_read(&mut workers).await;

    workers.iter_mut().for_each(|worker| worker.signal(Signal::SIGSTOP));
    town.write_to_all(2).await;
    for mut worker in workers {
        town.printed += &worker.stop(Signal::SIGKILL).await.stdout;
    }
    let mut workers = [town.start(0, 2), town.start(1, 2)];
    town.write_to_all(2).await;
    town.await_all_read(&mut workers).await;
    server.await_metric("keywell_messages_waiting", 0.0).await;
    assert!(bridge.all(TO_DEVICE).is_empty());
}
