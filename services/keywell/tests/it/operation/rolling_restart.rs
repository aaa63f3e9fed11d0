//! Three replicas behind HAProxy, restarted one by one under load.

use std::{cell::Cell, process::Command};

use keywell_testkit::{
    AS_TOKEN, Backend, Deployment, Device, Grpc, Http, Process, Server, Signal, eventually,
    free_port,
};

use crate::{BINARY, faults::workload::Workload};

/// With no retries, so that HAProxy hides no failure.
fn haproxy_config(servers: &[Server], [http, grpc]: [u16; 2]) -> String {
    let mut config = "global\n maxconn 200\ndefaults\n mode http\n retries 0\n option httpchk GET /readyz\n \
                      timeout connect 60s\n timeout client 60s\n timeout server 60s\n timeout check 60s\n"
        .to_owned();
    for (port, protocol) in [(http, "h1"), (grpc, "h2")] {
        config += &format!(
            "listen {protocol}\n bind 127.0.0.1:{port} proto {protocol}\n balance roundrobin\n"
        );
        for (index, server) in servers.iter().enumerate() {
            let address = if port == http { &server.http.url } else { &server.grpc.url }
                .trim_start_matches("http://");
            let admin = server.admin.url.rsplit(':').next().unwrap();
            config += &format!(
                " server s{index} {address} proto {protocol} check check-proto h1 port {admin} inter 200ms fall 1 rise 1\n"
            );
        }
    }
    config
}

#[tokio::test]
#[ignore = "needs a CQL cluster and HAProxy: run scripts/test"]
async fn restarting_each_replica_in_turn_fails_no_claim() {
    let (deployment, mut servers) = (Deployment::new(BINARY, Backend::Cluster).await, Vec::new());
    for _ in 0..3 {
        servers.push(deployment.on_fixed_ports().serve(&["--drain-delay=3s"]).await);
    }
    let ports = [free_port(), free_port()];
    deployment.write("haproxy.cfg", haproxy_config(&servers, ports));
    let _haproxy = Process::spawn(
        Command::new("haproxy").args(["-db", "-f", "haproxy.cfg"]).current_dir(deployment.dir()),
    );
    let [http, grpc] = ports.map(|port| format!("http://127.0.0.1:{port}"));
    let (http, grpc) = (Http::new(&http), Grpc::new(&grpc, Some(AS_TOKEN)));
    eventually("HAProxy to listen", async || http.get("/").send().await.ok()).await;

    let (workload, is_done) = (Workload::default(), Cell::new(false));
    let over_http = async {
        while !is_done.get() {
            assert!(workload.round(&http).await, "a request failed");
        }
    };
    let over_grpc = async {
        let mut device = Device::ghost("worker");
        while !is_done.get() {
            let keys = device.one_time_keys(1);
            grpc.upload(&device.upload().keys(&keys)).await.unwrap();
            assert_eq!(grpc.claim_keys(&device, 1).await, keys);
        }
    };
    let restarts = async {
        for _ in 0..3 {
            workload.note_burnt_keys(&servers[0]).await;
            let server = servers.remove(0).restart(Signal::SIGTERM).await;
            let serves = async || {
                (server.metric("keywell_issued_keys_total", &[]).await >= 20.0).then_some(())
            };
            eventually("the new replica to take claims", serves).await;
            servers.push(server);
        }
        is_done.set(true);
    };
    tokio::join!(over_http, over_grpc, restarts);
    for server in &servers[1..] {
        workload.note_burnt_keys(server).await;
    }
    println!("{}", workload.assert_sound(&servers[0]).await);
}
