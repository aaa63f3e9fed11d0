//! The whole way of a key: from a bridged device, through a claim on Synapse, and back as a message.

use keywell_testkit::{Backend, COUNTS, SIGNED_CURVE25519};

use super::{Stack, TO_DEVICE};

mod a_synapse_user_reaches_a_bridged_device_with_keys_that_synapse_never_holds {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Synapse: run scripts/test"]
    async fn embedded() {
        claim_send_and_refill(Backend::Embedded).await;
    }

    #[tokio::test]
    #[ignore = "needs Synapse and a CQL cluster: run scripts/test"]
    async fn cluster() {
        claim_send_and_refill(Backend::Cluster).await;
    }
}

async fn claim_send_and_refill(backend: Backend) {
    let stack = Stack::start(backend).await;
    let (mut device, ghost, keys) = stack.stocked("bob", 3).await;
    assert_eq!(stack.synapse.one_time_key_rows().await, 0);

    for (key, left) in keys.iter().zip([2, 1, 0]) {
        assert_eq!(stack.alice.claim_key(&device).await.as_ref(), Some(key));
        // Before any message, so this can't have come from Synapse.
        stack.bridge.await_count(&device, left).await;
        stack.assert_olm_works(&mut device, key).await;
    }
    assert_eq!(stack.alice.claim_key(&device).await, None);

    // Synapse's own count, sent with each message, is always zero.
    let transactions = stack.bridge.transactions();
    let with_messages = transactions.iter().filter(|body| body[TO_DEVICE].get(0).is_some());
    let counts = with_messages
        .map(|body| body[COUNTS][&device.user_id][&device.device_id][SIGNED_CURVE25519].as_u64());
    assert_eq!(Vec::from_iter(counts), [Some(2), Some(1), Some(0)]);

    let refill = device.one_time_keys(50);
    assert_eq!(ghost.upload(&device.top_up().keys(&refill)).await.count(), 50);
    assert_eq!(stack.alice.claim_key(&device).await.as_ref(), Some(&refill[0]));
    stack.bridge.await_count(&device, 49).await;
    stack.assert_olm_works(&mut device, &refill[0]).await;
    assert_eq!(stack.synapse.one_time_key_rows().await, 0);
}
