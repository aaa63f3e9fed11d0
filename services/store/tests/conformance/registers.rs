//! Named values.

use keywell_store::{NamePage, Outcome, Versioned};

use crate::backend::{Backend, unique};

crate::on_both_stores!(
    a_register_changes_only_on_the_expected_version,
    pages_of_names_have_every_register_with_the_prefix,
);

async fn pages_of_names_have_every_register_with_the_prefix(backend: Backend) {
    let (mut store, prefix) = (backend.open().await, unique("test/") + "/");
    let expected = Vec::from_iter((0..NamePage::LIMIT + 10).map(|it| format!("{prefix}{it:04}")));
    for names in expected.chunks(600) {
        store = backend.reopen(store).await;
        for names in names.chunks(20) {
            let set = |name| store.swap_register(name, None, Some(Versioned::new("value")));
            futures_util::future::join_all(names.iter().map(|name| set(name))).await;
        }
    }
    store.swap_register(&unique("test/"), None, Some(Versioned::new("other"))).await;
    let (mut names, mut next) = (Vec::new(), Some(Vec::new()));
    while let Some(from) = next {
        let page = store.register_names(&prefix, &from).await.unwrap();
        names.extend(page.names);
        next = page.next;
    }
    names.sort();
    assert_eq!(names, expected);
}

async fn a_register_changes_only_on_the_expected_version(backend: Backend) {
    let (store, name) = (backend.open().await, &unique("test/"));
    let (first, second) = (Versioned::new("first"), Versioned::new(vec![2; 1 << 20]));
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
