//! `keywell transactions`.

use std::{
    io::Write,
    time::{Duration, SystemTime},
};

use clap::{Args, Subcommand};
use keywell_proto::v1;
use serde_json::{Value, json};

use super::set_aside::Chosen;
use crate::{
    operator::{Answered, OperatorArgs, ReportArgs},
    report,
};

#[derive(Subcommand)]
pub enum TransactionsCommand {
    /// List the transactions that the bridge doesn't have yet, and what is set aside
    List {
        /// How many to list; at most 1000
        #[arg(long, default_value_t = 20, value_name = "N")]
        limit: u32,
        /// List what is set aside from this number on
        #[arg(long, default_value_t = 0, value_name = "N")]
        from: u64,
        #[command(flatten)]
        report: ReportArgs,
    },
    /// Print the JSON of a transaction that waits or is set aside
    Show(Named),
    /// Drop the first waiting transaction for good, so that those behind it are delivered
    Skip(Named),
    /// Send what is set aside to the bridge again, after the transactions that wait
    Retry(Chosen),
    /// Delete what is set aside, for good
    Drop(Chosen),
}

#[derive(Args)]
pub struct Named {
    /// An ID from `keywell transactions list`
    id: String,
    #[command(flatten)]
    operator: OperatorArgs,
}

pub async fn run(command: TransactionsCommand) -> anyhow::Result<()> {
    let output = match command {
        TransactionsCommand::Retry(chosen) => chosen.retry().await?.into_bytes(),
        TransactionsCommand::Drop(chosen) => chosen.drop().await?.into_bytes(),
        TransactionsCommand::List { limit, from, report: ReportArgs { output, operator } } => {
            let mut admin = operator.admin().await?;
            let listing = admin.list_transactions(v1::ListTransactionsRequest { limit }).await;
            let aside = admin.list_set_aside(v1::ListSetAsideRequest { limit, from }).await;
            let (aside, listing) = (aside.answer()?, listing.answer()?);
            let text = waiting_table(&listing) + &set_aside_table(&aside);
            return output.print(&as_json(&listing, &aside), &text);
        }
        TransactionsCommand::Show(Named { id, operator }) => {
            let request = v1::GetTransactionRequest { id };
            operator.admin().await?.get_transaction(request).await.answer()?.body
        }
        TransactionsCommand::Skip(Named { id, operator }) => {
            let request = v1::SkipTransactionRequest { id: id.clone() };
            let skipped = operator.admin().await?.skip_transaction(request).await.answer()?;
            let advice = match skipped.counts_dropped {
                true => " It held counts: run `keywell resync` once the bridge takes them.",
                false => "",
            };
            format!("Skipped {id}.{advice}").into_bytes()
        }
    };
    Ok(std::io::stdout().write_all(&[&output[..], b"\n"].concat())?)
}

fn as_json(listing: &v1::ListTransactionsResponse, aside: &v1::ListSetAsideResponse) -> Value {
    let waiting = listing.transactions.iter().map(|it| {
        json!({
            "id": it.id, "homeserver_id": it.homeserver_id, "received_ms": it.received_ms,
            "bytes": it.size_bytes, "failing_since_ms": it.failing_since_ms, "error": it.error,
        })
    });
    let items = aside.items.iter().map(|it| {
        json!({
            "id": it.id, "homeserver_id": it.homeserver_id, "set_aside_ms": it.set_aside_ms,
            "bytes": it.size_bytes, "reason": it.reason,
        })
    });
    json!({
        "transactions": Vec::from_iter(waiting),
        "backlog_transactions": listing.backlog_transactions,
        "backlog_bytes": listing.backlog_bytes,
        "set_aside": Vec::from_iter(items),
        "set_aside_items": aside.total_items,
        "set_aside_bytes": aside.total_bytes,
        "next": (aside.next > 0).then_some(aside.next),
    })
}

fn waiting_table(listing: &v1::ListTransactionsResponse) -> String {
    if listing.transactions.is_empty() {
        return "No transaction is waiting.".into();
    }
    let rows = listing.transactions.iter().map(|waiting| {
        let state = match waiting.failing_since_ms {
            0 => "waiting".into(),
            since_ms => format!("failing for {}: {}", age(since_ms), waiting.error),
        };
        let source = match waiting.homeserver_id.as_str() {
            "" => "(counts only)".into(),
            id => id.escape_debug().to_string(),
        };
        [
            waiting.id.clone(),
            source,
            waiting.size_bytes.to_string(),
            age(waiting.received_ms),
            state,
        ]
    });
    let table = table("ID", "STATE", rows);
    let (transactions, bytes) = (listing.backlog_transactions, listing.backlog_bytes);
    format!("{table}\n\nBacklog: {transactions} transactions, {bytes} bytes.")
}

fn set_aside_table(page: &v1::ListSetAsideResponse) -> String {
    if page.total_items == 0 {
        return String::new();
    }
    let rows = page.items.iter().map(|it| {
        let source = it.homeserver_id.escape_debug().to_string();
        [it.id.clone(), source, it.size_bytes.to_string(), age(it.set_aside_ms), it.reason.clone()]
    });
    let table = table("SET ASIDE", "REASON", rows);
    let more = (page.next > 0).then(|| format!("\nFor more, add --from {}.", page.next));
    let (items, bytes, more) = (page.total_items, page.total_bytes, more.unwrap_or_default());
    format!("\n\n{table}\n\nSet aside: {items}, of {bytes} bytes.{more}")
}

fn table(first: &str, last: &str, rows: impl Iterator<Item = [String; 5]>) -> String {
    let heading = [first, "HOMESERVER ID", "BYTES", "AGE", last].map(String::from);
    report::table(std::iter::once(heading).chain(rows), Some(2))
}

fn age(since_ms: u64) -> String {
    let elapsed = (SystemTime::UNIX_EPOCH + Duration::from_millis(since_ms)).elapsed();
    humantime::format_duration(Duration::from_secs(elapsed.unwrap_or_default().as_secs()))
        .to_string()
}
