//! The bare loops and probes of `scripts/bench`. Each prints a line of figures.

mod cql;
mod signing;
mod verify;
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
        ["signing", url, token, query] => {
            runtime.block_on(signing::run(url, token, query.as_ref()))
        }
        ["wear", folder] => runtime.block_on(wear::run(folder.as_ref())),
        _ => {
            bail!(
                "expected `verify SIGNATURES`, `cql NODE KEYSPACE CALLERS SECONDS`, `signing URL TOKEN FILE` or `wear DIR`"
            )
        }
    }
}
