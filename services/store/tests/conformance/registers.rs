//! Named values.

use keywell_store::{Outcome, Register};

use crate::backend::{Backend, unique};

crate::on_both_stores!(a_register_changes_only_on_the_expected_version);

async fn a_register_changes_only_on_the_expected_version(backend: Backend) {
    let (store, name) = (backend.open().await, &unique("test/"));
    let (first, second) = (Register::new("first"), Register::new(vec![2; 1 << 20]));
    assert_eq!(store.read_register(name).await, Ok(None));
    for _ in 0..2 {
        assert_eq!(store.swap_register(name, None, Some(first.clone())).await, Outcome::Applied);
    }
    assert_eq!(store.swap_register(name, None, Some(second.clone())).await, Outcome::Conflict);
    let swapped = store.swap_register(name, Some(first.version), Some(second.clone())).await;
    assert_eq!(swapped, Outcome::Applied);

    let store = backend.reopen(store).await;
    assert_eq!(store.read_register(name).await, Ok(Some(second.clone())));
    assert_eq!(store.swap_register(name, Some(first.version), None).await, Outcome::Conflict);
    for _ in 0..2 {
        assert_eq!(store.swap_register(name, Some(second.version), None).await, Outcome::Applied);
    }
    assert_eq!(backend.reopen(store).await.read_register(name).await, Ok(None));
}
