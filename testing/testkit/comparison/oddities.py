"""What may be wrong or unusual in any event, before it is signed and after."""

import json
from collections.abc import Callable
from contextlib import suppress
from random import Random

from canonicaljson import encode_canonical_json
from synapse.crypto.event_signing import add_hashes_and_signatures
from synapse.federation.federation_base import event_from_pdu_json

from .oracle import DROPS, MAX_BYTES, Json
from .spelling import odd_value, spell, value

FIELDS = "type sender room_id state_key content depth origin_server_ts prev_events auth_events"
EXTRA_FIELDS = "origin membership prev_state redacts event_id age_ts outlier destinations other"
UNSIGNED = "age age_ts invite_room_state knock_room_state prev_content replaces_state other"
ODD_USERS = [
    *["nobody", "no:sigil", "@nocolon", "@a:", "@a:b c", "@a:b_c", "@\0:hs", "@a:hs:+1", "@a:[::"],
    *["@:hs", "@É \n:hs", "@a:hs:99999", "@a:[::1]:8", "@a:[:::]", "@a:1.2.3.4", "@a:-"],
    *[f"@{'a' * length}:hs" for length in (251, 252)],
]

# A name to sign under, and a key of `signedjson`.
Signer = tuple[str, object]


def bend(random: Random, pdu: Json) -> None:
    match random.randrange(13):
        case 0:
            pdu[random.choice(FIELDS.split())] = odd_value(random)
        case 1:
            pdu.pop(random.choice(FIELDS.split()), None)
        case 2 | 3:
            pdu[random.choice(EXTRA_FIELDS.split())] = odd_value(random)
        case 4 | 5 if isinstance(pdu.get("content"), dict):
            pdu["content"][random.choice(["other", *pdu["content"]])] = odd_value(random)
        case 6:
            pdu[random.choice(["origin_server_ts", "depth"])] = random.choice([-1, 0, 2**53 - 1])
        case 7:
            letter, length = random.choice([("a", 255), ("a", 256), ("é", 127), ("é", 128)])
            pdu[random.choice(["type", "state_key"])] = letter * length
        case 8:
            name, most = random.choice([("prev_events", 20), ("auth_events", 10)])
            pdu[name] = [f"${it}" for it in range(most + random.randint(-1, 1))]
        case 9:
            pdu["prev_events"] = [random.choice(["", "no sigil", "$", "$a:b c", "$" + "a" * 300])]
        case 10:
            pdu[random.choice(["sender", "state_key"])] = random.choice(ODD_USERS)
        case 11:
            pdu["room_id"] = random.choice(
                ["", "!", "r:hs", "!\0", "!" + "r" * 254, "!" + "r" * 255]
            )
        case 12 if pdu.get("type") == "m.room.message":
            name = "$serde_json::private::" + random.choice(["Number", "RawValue"])
            pdu["content"] = {"other": {name: "12"}}


def add_unsigned(random: Random, pdu: Json) -> None:
    def member() -> object:
        return random.choice([[value(random)], [odd_value(random)], odd_value(random), "a" * 300])

    names = random.sample(UNSIGNED.split(), random.randrange(3))
    pdu["unsigned"] = {it: member() for it in names} if random.random() < 0.95 else member()
    if random.random() < 0.01:
        pdu["unsigned"] = {"other": "a" * random.choice([70_000, 600_000])}


def sign(pdu: Json, version: object, signers: list[Signer]) -> None:
    """With Synapse's function, if that can read the event at all."""
    pdu["hashes"], pdu["signatures"] = {"sha256": "A" * 43}, {"hs": {}}
    with suppress(*DROPS):
        copy = json.loads(spell(Random(0), pdu | {"unsigned": {}}))
        for name, key in signers:
            add_hashes_and_signatures(version, copy, name, key)
        pdu["hashes"], pdu["signatures"] = copy["hashes"], copy["signatures"]


def pad(random: Random, pdu: Json, version: object, signed: Callable[[], Json]) -> None:
    """Brings it to about the greatest size, as Synapse measures the event that `signed` gives."""
    with suppress(*DROPS):
        pdu["content"]["padding"] = ""
        text = spell(random, signed())
        size = len(
            encode_canonical_json(event_from_pdu_json(json.loads(text), version).get_pdu_json())
        )
        if "$serde_json" not in text:
            room = MAX_BYTES - size + random.choice([-1, 0, 0, 1, 1, 3, 14, 15])
            pdu["content"]["padding"] = "é" * 100 + "a" * (room - 200)


def respelt(random: Random, base64: str) -> object:
    url_safe, stray = base64.translate(str.maketrans("+/", "-_")), "! \n."[: random.randint(1, 4)]
    padded = base64 + random.choice(["=", "==", "===", "=\n"])
    sloppy = [padded, url_safe, stray + base64, base64 + stray, base64[:9] + stray + base64[9:]]
    return random.choice([*sloppy, base64[:-1], base64[:-2], base64[::-1], "A", "é", None])


def tamper(random: Random, pdu: Json) -> None:
    signatures = random.choice(list(pdu["signatures"].values()))
    match random.randrange(8):
        case 0 | 1 if isinstance(pdu.get("content"), dict):
            pdu["content"]["added"] = value(random)
        case 2:
            bend(random, pdu)
        case 3:
            pdu["hashes"]["sha256"] = respelt(random, pdu["hashes"]["sha256"])
        case 4 if signatures:
            key_id = min(signatures)
            signatures[key_id] = respelt(random, signatures[key_id])
        case 5:
            pdu[random.choice(["hashes", "signatures"])]["other"] = value(random)
        case 6:
            pdu[random.choice(["hashes", "signatures"])] = random.choice([None, [], "", {"a": {}}])
        case 7:
            del pdu[random.choice(["hashes", "signatures"])]


def send(random: Random, pdu: Json, version: object, signers: list[Signer], odds: float) -> str:
    """The signed event's text. `odds` is the chance of each kind of oddity."""

    def signed() -> Json:
        sign(pdu, version, signers)
        return pdu

    while random.random() < odds:
        bend(random, pdu)
    if random.random() < odds:
        add_unsigned(random, pdu)
    is_large = random.random() < odds / 5
    if is_large:
        pad(random, pdu, version, signed)
    signed()
    if random.random() < (0.4 if is_large else odds):
        tamper(random, pdu)
    return spell(random, pdu)
