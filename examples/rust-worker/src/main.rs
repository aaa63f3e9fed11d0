//! A worker: keeps its users' devices stocked with keys, and decrypts their to-device messages.

mod device;

use std::{env, path::Path};

use keywell_client::{BoxError, Client, CursorFile, Shard};

use crate::device::Device;

const TARGET: u32 = 50;
const LOW_WATER: u32 = 25;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments = Vec::from_iter(env::args().skip(1));
    let ([address, shard, folder, users @ ..], Ok(token)) =
        (&arguments[..], env::var("KEYWELL_GRPC_TOKEN"))
    else {
        anyhow::bail!(
            "usage: KEYWELL_GRPC_TOKEN=TOKEN rust-worker HOST:PORT INDEX/COUNT FOLDER USER_ID..."
        );
    };
    let keywell = Client::new(&format!("http://{address}"), &token)?;
    let (shard, folder): (Shard, _) = (shard.parse()?, Path::new(folder));
    let own = |user_id: &str| {
        (shard.has(user_id) && users.iter().any(|it| it == user_id))
            .then(|| Device::new(folder, user_id))
    };
    for device in users.iter().filter_map(|user_id| own(user_id)) {
        top_up(&keywell, &device).await?;
    }

    let cursor = CursorFile(folder.join(format!("cursor-{}", shard.index())));
    let counts = keywell.watch_counts(shard, LOW_WATER, cursor, async |changes| {
        for device in changes.iter().filter_map(|change| own(&change.device.as_ref()?.user_id)) {
            top_up(&keywell, &device).await?;
        }
        Ok(())
    });
    let messages = keywell.receive_messages(shard, async |messages| {
        for message in messages {
            // Anyone can send a message, so one that makes no sense is passed over.
            let event: serde_json::Value = serde_json::from_str(&message.json).unwrap_or_default();
            if let Some(device) = event["to_user_id"].as_str().and_then(own) {
                device.decrypt(&event["content"], |text| {
                    println!("{} got {text:?}", device.user_id)
                })?;
            }
        }
        Ok::<_, BoxError>(())
    });
    let Err(error) = tokio::try_join!(counts, messages);
    Err(error.into())
}

async fn top_up(keywell: &Client, device: &Device) -> anyhow::Result<()> {
    // A change may come twice, so ask for the count: an upload without keys returns it.
    let held = keywell.upload_keys(device.upload(0, false)?).await?.counts.unwrap_or_default();
    let missing = TARGET.saturating_sub(held.one_time_keys[device::ALGORITHM]);
    let needs_fallback = held.unused_fallback_algorithms.is_empty();
    keywell.upload_keys(device.upload(missing as usize, needs_fallback)?).await?;
    device.mark_published()
}
