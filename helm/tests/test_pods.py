"""Runs the real binaries with the commands, variables and files of rendered pods.

Only places change: mounts go into a scratch folder, and Services become a loopback address.
"""

import json
import os
import random
import re
import subprocess
import tempfile
import unittest
from http.client import HTTPConnection
from pathlib import Path

from chart import Object, pods, render, secret

REGISTRATION = {
    "as_token": "of-the-bridge",
    "hs_token": "of-the-homeserver",
    "sender_localpart": "bot",
    "namespaces": {"users": [{"regex": "@_bridge_.*:example.org", "exclusive": True}]},
}
SECRETS = {"registration": json.dumps(REGISTRATION), "token": "of-the-workers\n"}
WITH_LOADTEST: Object = {
    "secrets": {"registration": secret("registration"), "grpc-token-file": secret("token")},
    "loadtest": {"enabled": True, "args": ["single", "--devices=5", "--keys-per-device=2"]},
}


class Pods(unittest.TestCase):
    def setUp(self) -> None:
        self.address = ".".join(["127", *(str(random.randrange(1, 255)) for _ in range(3))])

    def start(self, pod: Object, container: Object) -> subprocess.Popen[bytes]:
        root = Path(self.enterContext(tempfile.TemporaryDirectory()))
        mounts = {it["name"]: it["mountPath"] for it in container.get("volumeMounts", [])}
        for path in mounts.values():
            (root / path[1:]).mkdir(parents=True)
        for volume in pod.get("volumes", []):
            for source in volume["projected"]["sources"]:
                for item in source["secret"]["items"]:
                    file = root / mounts[volume["name"]][1:] / item["path"]
                    file.write_text(SECRETS[item["key"]])

        def local(text: str) -> str:
            text = re.sub(r"//keywell[-.a-z0-9]*:", f"//{self.address}:", text)
            return re.sub(r"/(etc|var/lib)/keywell", lambda path: f"{root}{path[0]}", text)

        # The one that has no value is the release's revision.
        variables = {it["name"]: local(it.get("value", "1")) for it in container.get("env", [])}
        process = subprocess.Popen(
            [local(word) for word in container["command"] + container.get("args", [])],
            env=variables | {"PATH": os.environ["KEYWELL_TEST_BIN_DIR"]},
            cwd=root,
            stdout=subprocess.DEVNULL,
        )
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def complete(self, pod: Object) -> None:
        for container in pod.get("initContainers", []) + pod["containers"]:
            self.assertEqual(self.start(pod, container).wait(120), 0, container["name"])

    def install(self, values: Object, settings: Object) -> None:
        settings = settings | {
            "server-name": "example.org",
            "drain-delay": "1s",
            "log-level": "warn",
        }
        rendered = pods(render(values | {"bindAddress": self.address, "settings": settings}))
        if "scylla-nodes" in settings:
            self.complete(rendered["migrate"])
        container = rendered["keywell"]["containers"][0]
        server = self.start(rendered["keywell"], container)
        self.complete(rendered["ready"])
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"]:
            target = container[probe]["httpGet"]
            connection = HTTPConnection(self.address, ports[target["port"]], timeout=60)
            self.addCleanup(connection.close)
            connection.request("GET", target["path"])
            self.assertEqual(connection.getresponse().status, 200, probe)
        if "loadtest" in values:
            self.complete(rendered["loadtest"])
        server.terminate()
        self.assertEqual(server.wait(120), 0)

    def test_the_default_pod_serves(self) -> None:
        self.install({}, {})
        self.install({"persistence": {"folder": "restored"}}, {})

    def test_the_load_generator_passes_on_the_embedded_store(self) -> None:
        self.install(WITH_LOADTEST, {"max-backlog-transactions": 20000000})

    def test_the_hook_migrates_and_the_load_generator_passes_on_a_cluster(self) -> None:
        settings = {
            "scylla-nodes": os.environ["KEYWELL_TEST_SCYLLA_NODES"].split(","),
            "scylla-keyspace": "keywell_test_chart",
        }
        factor = int(os.environ.get("KEYWELL_TEST_SCYLLA_REPLICATION_FACTOR") or 1)
        values = WITH_LOADTEST | {"migration": {"replicationFactor": factor}}
        if user := os.environ.get("KEYWELL_TEST_SCYLLA_USERNAME"):
            SECRETS["password"] = os.environ["KEYWELL_TEST_SCYLLA_PASSWORD"]
            settings["scylla-username"] = user
            password = {"scylla-password-file": secret("password")}
            values = values | {"secrets": values["secrets"] | password}
        self.install(values, settings)
