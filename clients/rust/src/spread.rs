//! Spreads calls over all the addresses of a name, such as a headless Service's.

use std::{collections::HashSet, time::Duration};

use tokio::{net::lookup_host, time::sleep};
use tonic::transport::{Channel, Endpoint, Uri, channel::Change};

/// Well under the chart's `drain-delay`, so that a replica is dropped before it goes.
const LOOKUP_INTERVAL: Duration = Duration::from_secs(2);
const PING_INTERVAL: Duration = Duration::from_secs(20);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Far over each stream's 2 MiB, or a few streams that wait to be read would stall every call.
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;
const WAITING_CHANGES: usize = 256;

pub fn endpoint(url: Uri) -> Endpoint {
    // Pings, because a stream to a machine that has vanished would wait for ever.
    Endpoint::from(url)
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_INTERVAL)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
}

/// It follows the name for as long as the channel is in use.
pub fn channel<F>(url: Uri, addresses: impl Fn(Uri) -> F + Send + 'static) -> Channel
where
    F: Future<Output = HashSet<Uri>> + Send,
{
    let (channel, changes) = Channel::balance_channel(WAITING_CHANGES);
    tokio::spawn(async move {
        let mut known = HashSet::new();
        while !changes.is_closed() {
            let found = match addresses(url.clone()).await {
                found if !found.is_empty() => found,
                // By its name, so that calls fail with the cause.
                _ if known.is_empty() => [url.clone()].into(),
                _ => known.clone(),
            };
            for new in found.difference(&known) {
                let endpoint = endpoint(new.clone()).origin(url.clone());
                changes.send(Change::Insert(new.clone(), endpoint)).await.ok();
            }
            for gone in known.difference(&found) {
                changes.send(Change::Remove(gone.clone())).await.ok();
            }
            known = found;
            sleep(LOOKUP_INTERVAL).await;
        }
    });
    channel
}

pub async fn addresses(url: Uri) -> HashSet<Uri> {
    let name = format!("{}:{}", url.host().unwrap_or_default(), url.port_u16().unwrap_or(80));
    let found = lookup_host(name).await.into_iter().flatten();
    found.filter_map(|address| format!("http://{address}").parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use tokio::sync::watch;
    use tonic::{
        Status,
        service::{InterceptorLayer, Routes},
        transport::{Server, server::TcpIncoming},
    };

    use super::*;
    use crate::Client;

    /// It answers every call with its name.
    fn replica(name: &'static str) -> Uri {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let url = format!("http://{}", incoming.local_addr().unwrap());
        let answer = InterceptorLayer::new(move |_| Err(Status::not_found(name)));
        tokio::spawn(
            Server::builder()
                .layer(answer)
                .add_routes(Routes::default())
                .serve_with_incoming(incoming),
        );
        url.parse().unwrap()
    }

    #[tokio::test]
    async fn claims_follow_a_names_addresses_and_get_past_a_dead_one() {
        let [a, b, c] = ["a", "b", "c"].map(replica);
        let dead = Uri::from_static("http://127.0.0.1:1");
        let (name, listed) = watch::channel(HashSet::new());
        let spread = channel(dead.clone(), move |_| std::future::ready(listed.borrow().clone()));
        let client = Client { spread, ..Client::new("http://127.0.0.1:1", "token").unwrap() };
        for (addresses, expected) in
            [([a, b.clone(), dead.clone()], ["a", "b"]), ([b, c, dead], ["b", "c"])]
        {
            name.send_replace(addresses.into());
            let answered = async || {
                let mut names = HashSet::new();
                for _ in 0..50 {
                    let Err(crate::Error::Call(status)) =
                        client.claim_keys(Default::default()).await
                    else {
                        unreachable!()
                    };
                    assert_eq!(status.code(), tonic::Code::NotFound, "{status}");
                    names.insert(status.message().to_owned());
                }
                names
            };
            let settled = async { while answered().await != expected.map(String::from).into() {} };
            tokio::time::timeout(Duration::from_secs(60), settled).await.unwrap();
        }
    }
}
