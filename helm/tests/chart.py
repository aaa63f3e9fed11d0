"""Renders the chart, for the tests beside this file. scripts/test-deployment runs them."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

import yaml

HELM = Path(__file__).parent.parent
Object = dict[str, Any]


def secret(key: str) -> Object:
    return {"name": "secrets", "key": key}


def helm(verb: str, values: Object) -> subprocess.CompletedProcess[str]:
    command = [os.environ["KEYWELL_TEST_HELM"], *verb.split(), str(HELM / "keywell"), "-f", "-"]
    return subprocess.run(
        command, input=json.dumps(values), capture_output=True, text=True, check=False
    )


def render(values: Object) -> list[Object]:
    result = helm("template keywell", values)
    assert result.returncode == 0, result.stderr
    return [document for document in yaml.safe_load_all(result.stdout) if document]


def pods(documents: list[Object]) -> dict[str, Object]:
    """Each pod's spec, by the name of its container."""
    owners = [it for it in documents if it["kind"] in ("Deployment", "StatefulSet", "Job", "Pod")]
    owners += [it["spec"]["jobTemplate"] for it in documents if it["kind"] == "CronJob"]
    specs = [owner["spec"].get("template", owner)["spec"] for owner in owners]
    return {spec["containers"][0]["name"]: spec for spec in specs}
