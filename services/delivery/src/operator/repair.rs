//! `keywell repair`: rebuilds the ends of the queue from what is whole.

use keywell_store::{LostRegisters, Registers};

use crate::{RelayControl, Result, check_repaired, front::FRONT};

impl RelayControl {
    /// Says what it did, and what is lost. It changes nothing that is whole.
    pub async fn repair(&self) -> Result<Vec<String>> {
        let mut report = Vec::from_iter(self.mailbox.repair().await?);
        for queue in [&self.set_aside, &self.backlog, &self.mailbox.queue] {
            report.extend(queue.repair().await?);
        }
        report.extend(self.repair_front().await?);
        report.extend(accept_losses(&*self.store).await?);
        report.iter().for_each(|line| tracing::warn!("{line}"));
        Ok(report)
    }

    /// What is delivered soon leaves the queue, so the bridge goes on with the first that is there.
    async fn repair_front(&self) -> Result<Option<String>> {
        let mut front = FRONT.or_afresh().read(&*self.store).await?;
        if front.remains.is_none() {
            return Ok(None);
        }
        check_repaired(front.write(&*self.store).await?)?;
        Ok(Some(
            "Rebuilt the front of the transaction log. The bridge gets every count again, and may \
get its last few transactions a second time."
                .into(),
        ))
    }
}

async fn accept_losses(store: &dyn Registers) -> Result<Option<String>> {
    let Some(register) = store.read_register(LostRegisters::REGISTER).await? else {
        return Ok(None);
    };
    store.swap(LostRegisters::REGISTER, Some(register.version), None).await?;
    Ok(Some(format!(
        "Registers with names in these ranges may be lost, and now count as never written: {:?}",
        LostRegisters::decode(&register.value).0
    )))
}
