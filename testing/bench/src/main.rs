//! The bare loops and probes of `scripts/bench`. Each prints a line of figures.

mod cql;
mod homeserver;
mod messages;
mod relay;
mod signing;
mod top_up;
mod verify;
mod watch;
mod wear;

use std::time::Duration;

use anyhow::{Result, bail};

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let runtime = tokio::runtime::Runtime::new()?;
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["verify", signatures] => verify::run(signatures.parse()?),
        ["cql", node, keyspace, callers, seconds] => {
            let duration = Duration::from_secs(seconds.parse()?);
            runtime.block_on(cql::run(node, keyspace, callers.parse()?, duration))
        }
        [
            "messages",
            http_url,
            hs_token,
            bridge_address,
            grpc_url,
            as_token,
            workers,
            in_flight,
            events,
            seconds,
        ] => {
            let (workers, in_flight) = (workers.parse()?, in_flight.parse()?);
            let duration = Duration::from_secs(seconds.parse()?);
            let run = messages::Run {
                http_url,
                hs_token,
                bridge_address,
                grpc_url,
                as_token,
                workers,
                in_flight,
                duration,
                events: events.parse()?,
            };
            runtime.block_on(run.run())
        }
        ["relay", urls, hs_token, bridge, in_flight, seconds] => {
            let duration = Duration::from_secs(seconds.parse()?);
            runtime.block_on(relay::run(urls, hs_token, bridge, in_flight.parse()?, duration))
        }
        ["signing", url, token, query] => {
            runtime.block_on(signing::run(url, token, query.as_ref()))
        }
        ["top-up", url, as_token, hs_token, first, end] => {
            runtime.block_on(top_up::run(url, [as_token, hs_token], first.parse()?..end.parse()?))
        }
        ["watch", url, token, workers, seconds] => {
            let duration = Duration::from_secs(seconds.parse()?);
            runtime.block_on(watch::run(url, token, workers.parse()?, duration))
        }
        ["wear", folder] => runtime.block_on(wear::run(folder.as_ref())),
        _ => {
            bail!(
                "expected `verify SIGNATURES`, `cql NODE KEYSPACE CALLERS SECONDS`, `signing URL TOKEN FILE`, \
                 `messages URL HS_TOKEN BRIDGE_ADDRESS GRPC_URL AS_TOKEN WORKERS IN_FLIGHT EVENTS SECONDS`, \
                 `relay URL[,URL] HS_TOKEN BRIDGE_ADDRESS IN_FLIGHT SECONDS`, \
                 `top-up URL AS_TOKEN HS_TOKEN FIRST END`, `watch URL TOKEN WORKERS SECONDS` or `wear DIR`"
            )
        }
    }
}
