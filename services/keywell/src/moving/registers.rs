//! Copies registers: transactions, workers' messages, signing keys and the registration's id.

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_store::{Name, Races, Registers};

/// Each may hold 1 MiB.
const REGISTERS_IN_FLIGHT: usize = 32;

/// Whether a register goes along, by the longest of the crates' names that it starts with.
pub fn moves(register: &str) -> Result<bool> {
    let lists = [
        keywell_store::register_names,
        keywell_keys::register_names,
        keywell_delivery::register_names,
        keywell_signing::register_names,
    ];
    let names =
        lists.iter().flat_map(|list| list()).filter(|name| register.starts_with(name.text()));
    let name = names.max_by_key(|name| name.text().len());
    let name = name.with_context(|| format!("the store has the unknown register {register:?}"))?;
    Ok(matches!(name, Name::Moves(_)))
}

/// Returns where the next page starts, unless this was the last.
pub async fn copy_page(
    source: &dyn Registers,
    target: &dyn Registers,
    from: &[u8],
) -> Result<Option<Vec<u8>>> {
    let page = source.register_names("", from).await?;
    let names = stream::iter(&page.names).map(Ok);
    names.try_for_each_concurrent(REGISTERS_IN_FLIGHT, |name| copy(source, target, name)).await?;
    Ok(page.next)
}

/// It keeps its version, by which a repeat knows it. It replaces what an idle replica has left.
async fn copy(source: &dyn Registers, target: &dyn Registers, name: &str) -> Result<()> {
    let is_wanted = moves(name)?;
    let Some(register) = source.read_register(name).await?.filter(|_| is_wanted) else {
        return Ok(());
    };
    let (mut expected, mut races) = (None, Races::default());
    while !target.swap(name, expected, Some(register.clone())).await? {
        races.lost().await?;
        expected = target.read_register(name).await?.map(|found| found.version);
    }
    Ok(())
}
