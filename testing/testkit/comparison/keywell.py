"""keywell's gRPC API, as the test that started this program relays it: a line each way."""

import json
import sys
from typing import Any


def call(rpc: str, **request: object) -> list[dict[str, Any]]:
    print(json.dumps({"rpc": rpc} | request), flush=True)
    results: list[dict[str, Any]] = json.loads(sys.stdin.readline())
    return results
