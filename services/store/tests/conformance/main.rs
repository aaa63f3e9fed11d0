//! One suite for both stores.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod backend;
mod long_keys;
mod notices;
mod records;
mod registers;

/// Runs each named `async fn(Backend)` on the embedded store and on a CQL cluster.
#[macro_export]
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod embedded {
            $(#[tokio::test(flavor = "multi_thread")]
            async fn $test() {
                super::$test($crate::backend::Backend::embedded()).await;
            })*
        }
        mod cluster {
            $(#[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs a CQL cluster: run scripts/test"]
            async fn $test() {
                super::$test($crate::backend::Backend::cluster().await).await;
            })*
        }
    };
}
