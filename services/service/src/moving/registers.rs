//! Copies registers: transactions, workers' messages, signing keys and the registration's id.

use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_store::Store;

use crate::{
    Result,
    keys::epoch,
    relay::moved,
    shared::{move_marks::DEPARTURE, registers::swap},
};

/// Each may hold 1 MiB.
const REGISTERS_IN_FLIGHT: usize = 32;
/// Each describes the store that it is in.
const LEFT_BEHIND: [&str; 4] = [epoch::REGISTER, DEPARTURE, "store-identity", "totals"];

/// Returns where the next page starts, unless this was the last.
pub async fn copy_page(
    source: &dyn Store,
    target: &dyn Store,
    from: &[u8],
) -> Result<Option<Vec<u8>>> {
    let page = source.register_names("", from).await?;
    let names = page.names.iter().map(String::as_str);
    let names = names.filter(|it| !LEFT_BEHIND.contains(it) && !moved::LEFT_BEHIND.contains(it));
    stream::iter(names)
        .map(Ok)
        .try_for_each_concurrent(REGISTERS_IN_FLIGHT, |name| copy(source, target, name))
        .await?;
    Ok(page.next)
}

/// It keeps its version, by which a repeat knows it. It replaces what an idle replica has left.
async fn copy(source: &dyn Store, target: &dyn Store, name: &str) -> Result<()> {
    let Some(register) = source.read_register(name).await? else { return Ok(()) };
    let mut expected = None;
    while !swap(target, name, expected, Some(register.clone())).await? {
        expected = target.read_register(name).await?.map(|found| found.version);
    }
    Ok(())
}
