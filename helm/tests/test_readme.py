"""The chart's README, against the chart."""

import json
import re
import unittest

import yaml
from chart import HELM, pods, render

README = (HELM / "keywell/README.md").read_text()


class Readme(unittest.TestCase):
    def test_its_tables_name_every_top_level_value_and_no_other(self) -> None:
        schema = json.loads((HELM / "keywell/values.schema.json").read_text())
        defaults = yaml.safe_load((HELM / "keywell/values.yaml").read_text())
        first_cells = re.findall(r"^\|([^|]*)\|", README, re.MULTILINE)
        named = set(re.findall(r"`([^`]+)`", " ".join(first_cells)))
        self.assertEqual(named, set(schema["properties"]) | set(defaults))

    def test_its_example_gives_the_replica_the_registration(self) -> None:
        (example,) = re.findall(r"```yaml\n(.*?)```", README, re.DOTALL)
        replica = pods(render(yaml.safe_load(example)))["keywell"]
        self.assertIn("bridge-registration", json.dumps(replica["volumes"]))
