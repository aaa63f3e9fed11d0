"""The client of `scripts/bench proxy`. Arguments: SYNAPSE_URL KEYWELL_URL AS_TOKEN SECONDS."""

import json
import statistics
import sys
import time
from http.client import HTTPConnection
from typing import Any
from urllib.parse import urlsplit

LOCALPART = "_bridge_bench"
KEYS = 50
WARM_UP_SECONDS = 1


class Client:
    """One connection, kept alive as a bridge's is."""

    def __init__(self, url: str, token: str) -> None:
        self.connection = HTTPConnection(urlsplit(url).netloc, timeout=30)
        self.token = token

    def send(self, method: str, route: str, body: bytes | None = None) -> bytes:
        headers = {"Authorization": f"Bearer {self.token}"}
        self.connection.request(method, f"/_matrix/client/v3/{route}", body, headers)
        response = self.connection.getresponse()
        answer = response.read()
        if response.status != 200:
            sys.exit(f"bench: {method} {route} gave {response.status}: {answer!r}")
        return answer

    def post(self, route: str, body: dict[str, Any]) -> dict[str, Any]:
        answer: dict[str, Any] = json.loads(self.send("POST", route, json.dumps(body).encode()))
        return answer

    def time_ms(self, route: str) -> float:
        start = time.perf_counter()
        self.send("GET", route)
        return (time.perf_counter() - start) * 1000


def measure(clients: list[Client], route: str, seconds: int) -> list[list[float]]:
    """Each client's times. They take turns at going first, so that order favours neither."""
    times: list[list[float]] = [[] for _ in clients]
    turns = list(zip(clients, times, strict=True))
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline or len(times[0]) < 2:
        for client, samples in turns:
            samples.append(client.time_ms(route))
        turns.reverse()
    return times


def report(name: str, direct: list[float], proxied: list[float]) -> None:
    before, after = (statistics.quantiles(times, n=100) for times in (direct, proxied))
    added = [b - a for a, b in zip(before, after, strict=True)]
    print(f"\n{name}, {len(direct)} requests each way")
    for label, cuts in [("direct", before), ("through keywell", after), ("added", added)]:
        print(f"  {label:<16} p50 {cuts[49]:6.2f} ms   p99 {cuts[98]:6.2f} ms")


def main(synapse_url: str, keywell_url: str, as_token: str, seconds: int) -> None:
    registration = {"type": "m.login.application_service", "username": LOCALPART}
    token = Client(synapse_url, as_token).post("register", registration)["access_token"]
    direct, proxied = Client(synapse_url, token), Client(keywell_url, token)
    keys = {f"curve25519:{number}": f"key {number}" for number in range(KEYS)}
    proxied.post("keys/upload", {"one_time_keys": keys})

    since = json.loads(direct.send("GET", "sync?timeout=0"))["next_batch"]
    sync = f"sync?timeout=0&since={since}"
    counts = json.loads(proxied.send("GET", sync))["device_one_time_keys_count"]
    if counts.get("curve25519") != KEYS:
        sys.exit(f"bench: /sync through keywell counts {counts}, not {KEYS} keys")

    for name, route in [("whoami", "account/whoami"), ("/sync?timeout=0", sync)]:
        measure([direct, proxied], route, WARM_UP_SECONDS)
        report(name, *measure([direct, proxied], route, seconds))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]))
