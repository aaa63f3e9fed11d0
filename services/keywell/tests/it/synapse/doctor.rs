//! `keywell doctor` on a real deployment.

use keywell_testkit::{Backend, Bridge, Deployment, Synapse};

use super::Stack;

const DELEGATION: &str = "msc3983_appservice_otk_claims";

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn doctor_passes_only_while_synapse_delegates_claims() {
    let deployment = Deployment::for_homeserver(crate::BINARY, Backend::Embedded).await;
    let synapse = Synapse::start(&deployment).await;
    let mut stack = Stack::around(&deployment, synapse, Bridge::start().await).await;
    let (homeserver, bridge) = (stack.synapse.flag(), stack.bridge.flag());
    let doctor = async || deployment.operate(&["doctor", &homeserver, &bridge]).await;

    let exit = doctor().await;
    assert!(exit.status.success() && exit.stdout.contains("ok    delegation"), "{exit:?}");

    stack.synapse.config["experimental_features"][DELEGATION] = false.into();
    stack.synapse.restart().await;
    let exit = doctor().await;
    exit.assert_failure_naming("1 of the checks failed");
    for text in ["FAIL  delegation", "Symptom", "Consequence", "Fix", DELEGATION] {
        assert!(exit.stdout.contains(text), "wanted {text:?}: {exit:?}");
    }
}
