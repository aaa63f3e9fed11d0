//! `keywell transactions retry` and `drop`.

use anyhow::{bail, ensure};
use clap::Args;
use keywell_proto::v1;

use crate::operator::{Admin, Answered, OperatorArgs, plainly};

const PAGE: usize = 100;

#[derive(Args)]
pub struct Chosen {
    /// IDs from `keywell transactions list`, such as aside-0
    #[arg(conflicts_with = "all", value_name = "ID")]
    ids: Vec<String>,
    /// Everything that is set aside now
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    operator: OperatorArgs,
}

impl Chosen {
    pub async fn retry(self) -> anyhow::Result<String> {
        let (mut queued, mut damaged) = (0, 0);
        let retry = async |admin: &mut Admin, ids: Vec<String>| {
            for id in ids {
                match admin.retry_set_aside(v1::RetrySetAsideRequest { id }).await {
                    Ok(_) => queued += 1,
                    Err(status) if self.all && status.code() == tonic::Code::InvalidArgument => {
                        damaged += 1;
                    }
                    Err(status) => {
                        bail!(plainly(status).context(format!("queued {queued}, and stopped")))
                    }
                }
            }
            Ok(())
        };
        self.for_each_page(retry).await?;
        let left =
            if damaged > 0 { format!(" Left as damaged: {damaged}.") } else { String::new() };
        Ok(format!("Queued for the bridge again: {queued}.{left}"))
    }

    pub async fn drop(self) -> anyhow::Result<String> {
        let mut dropped = 0;
        let drop = async |admin: &mut Admin, mut ids: Vec<String>| {
            let answer = admin.drop_set_aside(v1::DropSetAsideRequest { ids: ids.clone() }).await;
            let gone = answer.answer()?.dropped_ids;
            dropped += gone.len();
            ids.retain(|id| !gone.contains(id));
            ensure!(
                self.all || ids.is_empty(),
                "dropped {dropped}, but nothing is set aside as {ids:?}: see `keywell transactions list`"
            );
            Ok(())
        };
        self.for_each_page(drop).await?;
        Ok(format!("Dropped: {dropped}."))
    }

    async fn for_each_page(
        &self,
        mut act: impl AsyncFnMut(&mut Admin, Vec<String>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        ensure!(
            self.all || !self.ids.is_empty(),
            "give IDs from `keywell transactions list`, or --all"
        );
        let mut admin = self.operator.admin().await?;
        for ids in self.ids.chunks(PAGE) {
            act(&mut admin, ids.into()).await?;
        }
        // What the bridge refuses again comes back with a higher number, and must not go round.
        let (mut from, mut end) = (0, if self.all { u64::MAX } else { 0 });
        while from < end {
            let request = v1::ListSetAsideRequest { limit: PAGE as u32, from };
            let page = admin.list_set_aside(request).await.answer()?;
            end = end.min(page.end);
            from = if page.next == 0 { end } else { page.next };
            let is_older = |id: &String| {
                id.rsplit('-').next().and_then(|it| it.parse().ok()).is_some_and(|it: u64| it < end)
            };
            act(&mut admin, page.items.into_iter().map(|it| it.id).filter(is_older).collect())
                .await?;
        }
        Ok(())
    }
}
