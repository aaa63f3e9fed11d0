//! Registers as bytes.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::Version;
use tokio::time::sleep;

use crate::{Backoff, Outcome, Result, random_version};

const RESENDS: u32 = 4;
const RESEND_BACKOFF: Backoff = Backoff::millis(20, 160);

/// What everything beside the keys needs of a store. [`crate::Register`] gives the bytes a type.
#[async_trait]
pub trait Registers: Send + Sync + 'static {
    /// A named value, at least as new as the last confirmed write.
    async fn read_register(&self, name: &str) -> Result<Option<Versioned>>;

    /// Sets a named value, or removes it, if its version is `expected`.
    async fn swap_register(
        &self,
        name: &str,
        expected: Option<Version>,
        new: Option<Versioned>,
    ) -> Outcome;

    /// Some of the registers whose name starts with `prefix`, from a page's `next` or, if `from` is
    /// empty, from the first. It may name some that are gone, and may have to pass all the others.
    async fn register_names(&self, prefix: &str, from: &[u8]) -> Result<NamePage>;

    /// How long a value that this process has read or written may pass for the current one.
    fn stays_current_for(&self) -> Duration {
        Duration::from_millis(100)
    }

    /// Whether other processes may have the store open.
    fn is_shared(&self) -> bool {
        self.stays_current_for() < Duration::MAX
    }

    /// Leaves other processes this long to finish their writes.
    async fn give_way(&self, time: Duration) {
        sleep(time).await;
    }
    /// Says whether `new` is known to have been written. After `false` it may have been written and
    /// then replaced, so a caller must read again and be ready to find its own work done.
    async fn swap(
        &self,
        name: &str,
        expected: Option<Version>,
        new: Option<Versioned>,
    ) -> Result<bool> {
        resend_until_known(|| self.swap_register(name, expected, new.clone())).await
    }

    /// Visits every name that starts with `prefix`. On a cluster it passes all others.
    async fn each_name(
        &self,
        prefix: &str,
        visit: &mut (dyn for<'n> FnMut(&'n str) + Send),
    ) -> Result<()> {
        let mut next = Some(Vec::new());
        while let Some(from) = next {
            let page = self.register_names(prefix, &from).await?;
            page.names.iter().for_each(|name| visit(name));
            next = page.next;
        }
        Ok(())
    }
}

/// Gives a type the registers of one of its fields.
macro_rules! delegate_registers {
    ($outer:ty, $($field:tt).+) => {
        #[async_trait]
        impl Registers for $outer {
            async fn read_register(&self, name: &str) -> Result<Option<Versioned>> {
                self.$($field).+.read_register(name).await
            }

            async fn swap_register(
                &self,
                name: &str,
                expected: Option<Version>,
                new: Option<Versioned>,
            ) -> Outcome {
                self.$($field).+.swap_register(name, expected, new).await
            }

            async fn register_names(&self, prefix: &str, from: &[u8]) -> Result<NamePage> {
                self.$($field).+.register_names(prefix, from).await
            }
        }
    };
}
pub(crate) use delegate_registers;

/// Sends a conditional write again until its outcome is known, and says whether it applied.
pub async fn resend_until_known<F: Future<Output = Outcome>>(send: impl Fn() -> F) -> Result<bool> {
    let mut resends = 0;
    loop {
        match send().await {
            Outcome::Applied => return Ok(true),
            Outcome::Conflict => return Ok(false),
            Outcome::Unknown(error) | Outcome::NotSent(error) if resends == RESENDS => {
                return Err(error);
            }
            _ => sleep(RESEND_BACKOFF.after(resends)).await,
        }
        resends += 1;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Versioned {
    /// New with every write.
    pub version: Version,
    /// The caller's bytes, of at most 1 MiB.
    pub value: Bytes,
}

impl Versioned {
    pub fn new(value: impl Into<Bytes>) -> Self {
        Self { version: random_version(), value: value.into() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NamePage {
    /// At most [`NamePage::LIMIT`], and perhaps none.
    pub names: Vec<String>,
    /// Where the next page starts, unless this is the last.
    pub next: Option<Vec<u8>>,
}

impl NamePage {
    /// The registers that one step looks at.
    pub const LIMIT: usize = 1000;
}
