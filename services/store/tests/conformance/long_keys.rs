//! Keys that no engine takes.

use keywell_domain::DeviceRef;
use keywell_store::{Outcome, Scope, Versioned};

use crate::backend::{Backend, unique};

crate::on_both_stores!(a_key_that_is_too_long_is_an_error_and_harms_nothing);

async fn a_key_that_is_too_long_is_an_error_and_harms_nothing(backend: Backend) {
    let (store, long) = (backend.open().await, "k".repeat(70_000));
    let device = DeviceRef::stored(&long, "D");
    let mut from = vec![0];
    keywell_domain::put_bytes(&mut from, device.as_str().as_bytes());
    assert!(store.load(std::slice::from_ref(&device), Scope::Record).await[0].is_err());
    assert!(store.load_device_keys(&device).await.is_err());
    assert!(store.list_devices(&long, "", 1).await.is_err());
    assert!(
        !store.can_scan_from(&from)
            && store.scan(&from, &keywell_store::Position::default(), 1).await.is_err()
    );
    for name in ["", &long] {
        assert!(store.read_register(name).await.is_err());
        let outcome = store.swap_register(name, None, Some(Versioned::new("value"))).await;
        assert!(matches!(outcome, Outcome::NotSent(_) | Outcome::Unknown(_)), "{outcome:?}");
    }
    let (store, name) = (backend.reopen(store).await, unique("test/"));
    let outcome = store.swap_register(&name, None, Some(Versioned::new("value"))).await;
    assert_eq!(outcome, Outcome::Applied);
}
