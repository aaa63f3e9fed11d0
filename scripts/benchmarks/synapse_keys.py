"""The client of `scripts/bench synapse`. Arguments: SYNAPSE_URL AS_TOKEN ROUNDS DEVICES PSQL.

Prints a line for each round: keys a second uploaded, claimed singly, and claimed by the hundred.
"""

import base64
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from proxy_latency import Client

KEYS = 50
IN_FLIGHT = 16
ALGORITHM = "signed_curve25519"

Request = tuple[str, str, dict[str, Any]]


def send_all(url: str, token: str, requests: list[Request]) -> tuple[list[Any], float]:
    """The answers, and the seconds that they took."""
    local = threading.local()
    encoded = [(method, route, json.dumps(body).encode()) for method, route, body in requests]

    def send(request: tuple[str, str, bytes]) -> bytes:
        if not hasattr(local, "client"):
            local.client = Client(url, token)
        answer: bytes = local.client.send(*request)
        return answer

    start = time.perf_counter()
    with ThreadPoolExecutor(IN_FLIGHT) as pool:
        answers = list(pool.map(send, encoded))
    seconds = time.perf_counter() - start
    return [json.loads(answer) for answer in answers], seconds


def upload(user: str) -> Request:
    def noise(size: int) -> str:
        return base64.b64encode(os.urandom(size)).decode().rstrip("=")

    keys = {
        f"{ALGORITHM}:{noise(8)}": {
            "key": noise(32),
            "signatures": {user: {"ed25519:D": noise(64)}},
        }
        for _ in range(KEYS)
    }
    return "POST", f"keys/upload?user_id={user}&device_id=D", {"one_time_keys": keys}


def claim(users: list[str]) -> Request:
    return "POST", "keys/claim", {"one_time_keys": {user: {"D": ALGORITHM} for user in users}}


def claim_rate(url: str, token: str, users: list[str], batch: int, requests: int) -> float:
    """No two requests in flight share a device, so none waits for another's locks."""
    starts = [number * batch % len(users) for number in range(requests)]
    answers, seconds = send_all(url, token, [claim(users[at : at + batch]) for at in starts])
    claimed = [it for answer in answers for it in answer["one_time_keys"].values()]
    return sum(bool(devices.get("D")) for devices in claimed) / seconds


def main(url: str, token: str, rounds: int, devices: int, psql: str) -> None:
    names = [f"_bridge_{number}" for number in range(devices)]
    users = [f"@{name}:localhost" for name in names]
    login = {"type": "m.login.application_service", "device_id": "D"}
    send_all(url, token, [("POST", "register", login | {"username": name}) for name in names])
    shares = [[upload(user) for user in users[first::rounds]] for first in range(rounds)]
    upload_rates = [len(share) * KEYS / send_all(url, token, share)[1] for share in shares]
    subprocess.run([psql, "--no-psqlrc", "--quiet", "--command", "ANALYZE"], check=True)
    for rate in upload_rates:
        single = claim_rate(url, token, users, 1, devices // 4)
        print(rate, single, claim_rate(url, token, users, 100, devices // 20))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]), sys.argv[5])
