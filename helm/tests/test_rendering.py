"""What the chart makes of several sets of values."""

import os
import re
import subprocess
import tempfile
import unittest
from pathlib import Path

import kubernetes_validate  # type: ignore[import-untyped]
import yaml
from chart import HELM, Object, helm, pods, render, secret

TESTED_RULES = yaml.safe_load((HELM / "keywell/files/alerts.yaml").read_text())
REGISTRATION = {"registration": secret("registration")}
SCYLLA: Object = {"settings": {"scylla-nodes": ["a:9042", "b:9042"]}, "secrets": REGISTRATION}
SETS: dict[str, Object] = {
    "default": {},
    "alerts alone": {"monitoring": {"alerts": True}},
    "scylla": SCYLLA | {"replicas": 3},
    "example": yaml.safe_load((HELM / "examples/scylla-operator.yaml").read_text()),
    "everything": {
        "image": {"tag": "1", "pullSecrets": [{"name": "pull"}]},
        "settings": {"max-backlog-transactions": 20000000, "tls-listeners": ["grpc"]},
        "secrets": REGISTRATION | {"tls-cert-file": secret("crt"), "tls-key-file": secret("key")},
        "persistence": {"storageClass": "fast"},
        "service": {"annotations": {"a": "b"}},
        "networkPolicy": {"enabled": True, "grpcFrom": [], "egress": [{"ports": [{"port": 8008}]}]},
        "loadtest": {"enabled": True, "secrets": {"ca-file": secret("ca")}},
        "backup": {"enabled": True, "existingClaim": "backups", "mountInReplica": True},
        "podLabels": {"team": "bridges"},
        "podAnnotations": {"a": "b"},
        "nodeSelector": {"disk": "fast"},
        "tolerations": [{"operator": "Exists"}],
    },
}
SETS["usual values"] = SCYLLA | {
    "replicaCount": 2,
    "nameOverride": "keys",
    "fullnameOverride": "otk",
    "imagePullSecrets": [{"name": "pull"}],
    "image": {"digest": "sha256:abc"},
    "serviceAccount": {"create": True, "annotations": {"a": "b"}},
    "podSecurityContext": {"runAsUser": None, "fsGroup": 7},
    "securityContext": {"runAsGroup": 8},
    "commonLabels": {"team": "bridges"},
    "priorityClassName": "high",
    "service": {"port": 80},
    "ingress": {"enabled": True, "hosts": [{"host": "keys.example.org"}]},
    "httpRoute": {"enabled": True, "parentRefs": [{"name": "gateway"}]},
    "volumes": [{"name": "socket", "emptyDir": {}}],
    "extraVolumes": [{"name": "more", "emptyDir": {}}],
    "extraVolumeMounts": [{"name": "socket", "mountPath": "/run/synapse"}],
    "extraEnv": [{"name": "A", "value": "b"}],
    "extraEnvFrom": [{"secretRef": {"name": "more"}}],
    "extraArgs": ["--log-level=debug"],
    "livenessProbe": {"failureThreshold": 9},
    "startupProbe": {"tcpSocket": {"port": "admin"}},
}
SETS["own claim and account"] = {
    "persistence": {"existingClaim": "keys"},
    "serviceAccount": {"name": "bridge"},
}
SETS["move"] = SCYLLA | {"move": {"enabled": True}, "persistence": {"folder": "restored"}}
RENDERED = {name: render(values) for name, values in SETS.items()}
MONITORING = {"ServiceMonitor", "PrometheusRule"}
# Their schemas don't come with Kubernetes.
CUSTOM = MONITORING | {"HTTPRoute"}


def of_kind(name: str, kind: str) -> Object:
    return next(document for document in RENDERED[name] if document["kind"] == kind)


class Rendering(unittest.TestCase):
    def test_every_set_lints_and_fits_the_schemas_of_kubernetes(self) -> None:
        for name, values in SETS.items():
            with self.subTest(name):
                linted = helm("lint --strict", values)
                self.assertEqual(linted.returncode, 0, linted.stdout)
                for document in RENDERED[name]:
                    if document["kind"] not in CUSTOM:
                        kubernetes_validate.validate(document, "1.33", strict=True)

    def test_the_validator_refuses_an_unknown_field(self) -> None:
        with self.assertRaises(kubernetes_validate.ValidationError):
            wrong = of_kind("default", "Service") | {"spec": {"colour": "red"}}
            kubernetes_validate.validate(wrong, "1.33", strict=True)

    def test_the_store_decides_the_workload(self) -> None:
        common = {"Service", "Pod", "ConfigMap"}
        scylla = common | {"Deployment", "Job", "PodDisruptionBudget"}
        extras = MONITORING | {"HorizontalPodAutoscaler", "NetworkPolicy"}
        expected = {
            "default": common | {"StatefulSet"},
            "scylla": scylla,
            "example": scylla | extras,
        }
        for name, kinds in expected.items():
            self.assertEqual({document["kind"] for document in RENDERED[name]}, kinds)
        self.assertNotIn("replicas", of_kind("example", "Deployment")["spec"])

    def test_every_pod_is_unprivileged_and_read_only(self) -> None:
        for pod in [pod for documents in RENDERED.values() for pod in pods(documents).values()]:
            self.assertTrue(pod["securityContext"]["runAsNonRoot"])
            self.assertFalse(pod["automountServiceAccountToken"])
            for container in pod["containers"] + pod.get("initContainers", []):
                self.assertTrue(container["securityContext"]["readOnlyRootFilesystem"])
                self.assertEqual(container["securityContext"]["capabilities"], {"drop": ["ALL"]})

    def test_services_select_replicas_and_no_job(self) -> None:
        selector = of_kind("example", "Service")["spec"]["selector"].items()
        for kind, is_selected in [("Deployment", True), ("Job", False)]:
            labels = of_kind("example", kind)["spec"]["template"]["metadata"]["labels"]
            self.assertEqual(selector <= labels.items(), is_selected)

    def test_every_value_that_helm_create_writes_is_taken(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([os.environ["KEYWELL_TEST_HELM"], "create", f"{folder}/a"], check=True)
            scaffold = yaml.safe_load(Path(folder, "a/values.yaml").read_text())
        self.assertIn("ServiceAccount", [document["kind"] for document in render(scaffold)])

    def test_the_usual_values_have_their_usual_effect(self) -> None:
        name = "usual values"
        for document in RENDERED[name]:
            self.assertTrue(document["metadata"]["name"].startswith("otk"))
            self.assertEqual(document["metadata"]["labels"]["team"], "bridges")
            self.assertEqual(document["metadata"]["labels"]["app.kubernetes.io/name"], "keys")
        self.assertEqual(of_kind(name, "Deployment")["spec"]["replicas"], 2)
        backend = of_kind(name, "HTTPRoute")["spec"]["rules"][0]["backendRefs"]
        self.assertEqual(backend, [{"name": "otk", "port": 80}])
        pod = pods(RENDERED[name])["keywell"]
        container = pod["containers"][0]
        self.assertEqual(pod["serviceAccountName"], "otk")
        self.assertNotIn("serviceAccountName", pods(RENDERED[name])["migrate"])
        self.assertEqual(pod["imagePullSecrets"], [{"name": "pull"}])
        self.assertEqual(pod["priorityClassName"], "high")
        self.assertEqual(pod["securityContext"]["fsGroup"], 7)
        self.assertNotIn("runAsUser", pod["securityContext"])
        self.assertEqual([it["name"] for it in pod["volumes"]], ["socket", "more", "secrets"])
        self.assertEqual([it["name"] for it in container["volumeMounts"]], ["secrets", "socket"])
        self.assertTrue(container["image"].endswith("@sha256:abc"))
        self.assertIn({"name": "A", "value": "b"}, container["env"])
        self.assertEqual(container["args"], ["--log-level=debug"])
        self.assertEqual(container["livenessProbe"]["failureThreshold"], 9)
        self.assertEqual(container["livenessProbe"]["httpGet"]["path"], "/healthz")
        self.assertNotIn("httpGet", container["startupProbe"])

    def test_an_existing_claim_and_account_are_used_and_not_made(self) -> None:
        spec = of_kind("own claim and account", "StatefulSet")["spec"]
        pod = spec["template"]["spec"]
        self.assertNotIn("volumeClaimTemplates", spec)
        self.assertEqual(pod["volumes"][0]["persistentVolumeClaim"], {"claimName": "keys"})
        self.assertEqual(pod["serviceAccountName"], "bridge")

    def test_values_that_an_older_chart_lacked_may_be_missing(self) -> None:
        added = ["serviceAccount", "ingress", "httpRoute", "podSecurityContext", "securityContext"]
        added += ["commonLabels", "extraVolumes", "extraVolumeMounts", "livenessProbe"]
        added += ["jobResources", "backup", "move"]
        self.assertEqual(render(dict.fromkeys(added)), RENDERED["default"])

    def test_only_replicas_and_the_move_ask_for_a_replicas_resources(self) -> None:
        asked = {
            (name, container): pod["containers"][0]["resources"]["requests"]["cpu"]
            for name in ["everything", "scylla", "move"]
            for container, pod in pods(RENDERED[name]).items()
            if container != "keywell"
        }
        self.assertEqual(asked.pop(("move", "migrate")), "500m")
        self.assertEqual((set(asked.values()), len(asked)), ({"50m"}, 6))

    def test_a_new_keyspace_gets_a_log_for_each_replica_that_there_may_be(self) -> None:
        for name, most in [("scylla", 3), ("example", 12)]:
            arguments = pods(RENDERED[name])["migrate"]["containers"][0]["args"]
            self.assertIn(f"--for-replicas={most}", arguments)

    def test_scaling_replaces_no_pod_and_a_new_setting_does(self) -> None:
        def template(values: Object) -> str:
            deployment = next(it for it in render(SCYLLA | values) if it["kind"] == "Deployment")
            return str(deployment["spec"]["template"]["metadata"]["labels"]["keywell-template"])

        self.assertEqual(template({}), template({"replicas": 5}))
        self.assertNotEqual(template({}), template({"image": {"tag": "next"}}))

    def test_no_peers_close_a_port(self) -> None:
        rules = of_kind("everything", "NetworkPolicy")["spec"]["ingress"]
        self.assertTrue(all(rule["from"] for rule in rules))
        self.assertNotIn([{"port": "grpc"}], [rule.get("ports") for rule in rules])

    def test_the_policy_lets_replicas_call_each_other(self) -> None:
        closed = {"networkPolicy": {"enabled": True, "egress": [{"ports": [{"port": 9042}]}]}}
        for settings, port in [({}, 8473), ({"peer-port": 7000}, 7000)]:
            documents = render(SCYLLA | closed | {"settings": SCYLLA["settings"] | settings})
            container = pods(documents)["keywell"]["containers"][0]
            self.assertIn({"name": "KEYWELL_PEER_PORT", "value": str(port)}, container["env"])
            self.assertIn({"name": "peer", "containerPort": port}, container["ports"])
            policy = next(it for it in documents if it["kind"] == "NetworkPolicy")["spec"]
            replicas = {"podSelector": policy["podSelector"]}
            self.assertIn({"ports": [{"port": port}], "to": [replicas]}, policy["egress"])
            (own,) = [rule["from"][0] for rule in policy["ingress"] if "ports" not in rule]
            labels = own["podSelector"]["matchLabels"].items()
            self.assertLessEqual(labels, policy["podSelector"]["matchLabels"].items())

    def test_the_example_reaches_every_port_of_the_operator(self) -> None:
        rules = of_kind("example", "NetworkPolicy")["spec"]["egress"]
        ports = {port["port"] for rule in rules for port in rule["ports"]}
        self.assertLessEqual({9042, 9142, 19042, 19142}, ports)

    def test_an_upgrade_is_one_step_and_a_new_replica_gets_requests_within_a_second(self) -> None:
        documents = render(SCYLLA)
        job = next(it for it in documents if it["kind"] == "Job")
        self.assertIn("pre-upgrade", job["metadata"]["annotations"]["helm.sh/hook"].split(","))
        # After a migration that fences the old replicas, these add to the gap.
        container = pods(documents)["keywell"]["containers"][0]
        for probe in (container["startupProbe"], container["readinessProbe"]):
            self.assertEqual((probe["periodSeconds"], probe.get("initialDelaySeconds", 0)), (1, 0))

    def test_the_hook_changes_the_number_of_logs_only_when_told_to(self) -> None:
        values = SCYLLA | {"settings": SCYLLA["settings"] | {"log-shards": 8}}
        variable = {"name": "KEYWELL_LOG_SHARDS", "value": "8"}
        for is_told in [False, True]:
            rendered = pods(render(values | {"migration": {"changeLogShards": is_told}}))
            self.assertIn(variable, rendered["keywell"]["containers"][0]["env"])
            self.assertEqual(variable in rendered["migrate"]["containers"][0]["env"], is_told)

    def test_the_rules_are_those_that_promtool_tests(self) -> None:
        self.assertEqual(of_kind("alerts alone", "PrometheusRule")["spec"], TESTED_RULES)

    def test_with_a_service_monitor_every_rule_is_scoped_to_the_release(self) -> None:
        scoped = of_kind("example", "PrometheusRule")["spec"]
        scope = 'namespace="default",job="keywell-headless"'
        for rule in scoped["groups"][0]["rules"]:
            self.assertEqual(rule["expr"].count(scope), rule["expr"].count("keywell_"))
            rule["expr"] = rule["expr"].replace(f"{{{scope}}}", "").replace(f"{{{scope},", "{")
        self.assertEqual(scoped, TESTED_RULES)

    def test_the_chart_has_the_version_of_the_binary(self) -> None:
        version = yaml.safe_load((HELM / "keywell/Chart.yaml").read_text())["appVersion"]
        manifest = (HELM.parent / "Cargo.toml").read_text()
        self.assertEqual(re.findall(r'^version = "(.*)"', manifest, re.MULTILINE), [version])

    def test_a_mistake_is_refused_by_name(self) -> None:
        mistakes: list[tuple[Object, str]] = [
            ({"replicas": 2}, "one replica"),
            ({"autoscaling": {"enabled": True}}, "one replica"),
            ({"settings": SCYLLA["settings"]}, "secrets.registration"),
            ({"loadtest": {"enabled": True}}, "secrets.registration"),
            ({"secrets": {"tls-cert-file": secret("crt")}}, "tls-key-file"),
            ({"replicaCount": 2}, "one replica"),
            (SCYLLA | {"replicas": 2, "replicaCount": 3}, "differ"),
            ({"ingress": {"enabled": True}}, "ingress.hosts"),
            ({"settings": {"peer-port": 0}}, "peer-port"),
            ({"move": {"enabled": True}}, "scylla-nodes"),
            ({"backup": {"enabled": True}}, "backup.existingClaim"),
            ({"backup": {"enabled": True, "existingClaim": "a"}}, "needs a token"),
            (SCYLLA | {"backup": {"enabled": True, "existingClaim": "a"}}, "snapshots"),
            ({"replica": 1}, "replica"),
            ({"settings": {"brigde-url": "x"}}, "brigde-url"),
            ({"settings": {"grpc-token": "in the clear"}}, "grpc-token"),
            ({"secrets": {"registration": {"name": "a"}}}, "key"),
        ]
        for values, named in mistakes:
            result = helm("template keywell", values)
            self.assertNotEqual(result.returncode, 0, values)
            self.assertIn(named, result.stderr)
