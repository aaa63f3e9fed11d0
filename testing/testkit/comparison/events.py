"""Single events of rooms with account keys: signed by one side, and verified by the other."""

import json
from decimal import Decimal
from functools import partial
from random import Random

from signedjson.key import decode_signing_key_base64
from synapse.federation.federation_base import event_from_pdu_json
from unpaddedbase64 import encode_base64

from . import keywell, oddities
from .oracle import (
    AUTHORISER,
    DROPS,
    V12,
    Json,
    Outcome,
    key_and_domain,
    signers,
    specs_content_hash,
    verify,
)
from .spelling import spell, value
from .tally import Tally

BATCH = 250
MEMBERSHIPS = ["join", "invite", "invite", "leave", "ban", "knock"]
# All that redaction keeps of any type, in any room version, and some that it never does.
CONTENT_NAMES = [
    "aliases",
    "allow",
    "ban",
    "body",
    "creator",
    "events",
    "events_default",
    "history_visibility",
    "invite",
    "join_rule",
    "kick",
    "m.relates_to",
    "membership",
    "notifications",
    "redact",
    "redacts",
    "room_version",
    "state_default",
    "third_party_invite",
    "users_default",
]
TYPES = [
    "m.room.aliases",
    "m.room.create",
    "m.room.history_visibility",
    "m.room.join_rules",
    "m.room.member",
    "m.room.member",
    "m.room.member",
    "m.room.message",
    "m.room.message",
    "m.room.power_levels",
    "m.room.redaction",
    "m.room.send_key",
    "m.sticker",
]


def draft(random: Random, users: list[str]) -> Json:
    kind, names = random.choice(TYPES), random.sample(CONTENT_NAMES, random.randrange(6))
    content: Json = {name: value(random) for name in names}
    pdu: Json = {"type": kind, "sender": random.choice(users), "content": content, "depth": 7}
    pdu |= {"room_id": "!room", "prev_events": ["$a"], "origin_server_ts": random.getrandbits(41)}
    pdu["auth_events"] = ["$room" if random.random() < 0.02 else "$b"]
    if random.random() < 0.6:
        pdu["state_key"] = random.choice(["", "", "other"])
    if kind == "m.room.create" and random.random() < 0.6:
        del pdu["room_id"]
    if kind == "m.room.create" and random.random() < 0.3:
        content["additional_creators"] = random.sample([*users, "@name:localhost"], 1)
    if kind == "m.room.power_levels":
        content["users"] = {it: 50 for it in random.sample([*users, "@name:localhost"], 2)}
    if kind == "m.room.member":
        pdu["state_key"] = random.choice(users)
        if random.random() < 0.95:
            content["membership"] = random.choice(MEMBERSHIPS)
        if random.random() < 0.3:
            content[AUTHORISER] = random.choice([*users, None, "@name:localhost"])
        if random.random() < 0.3:
            proofs = [
                None,
                "text",
                {},
                {"display_name": "a"},
                {"signed": value(random), "other": 1},
            ]
            content["third_party_invite"] = random.choice(proofs)
    return pdu


def compare(random: Random, count: int, tally: Tally) -> None:
    """Each side signs `count` events."""
    seeds = {}
    for domain in ["hs", "hs", "other.example:8448", "[::1]", "hs:99999"]:
        seed = encode_base64(random.randbytes(32))
        public = decode_signing_key_base64("ed25519", "1", seed).verify_key.encode()
        seeds[f"@{encode_base64(public, urlsafe=True)}:{domain}"] = seed
    names = [f"@_bridge_{number}:localhost" for number in range(4)]
    held = [it["key_user_id"] for it in keywell.call("GetOrCreateAccountKeys", user_ids=names)]
    for done in range(0, count, BATCH):
        size = min(BATCH, count - done)
        compare_verifying([signed_by_synapse(random, seeds) for _ in range(size)], tally)
        is_under_key = done // BATCH % 2 == 1
        drafts = [unsigned(random, held, is_under_key) for _ in range(size)]
        compare_signing(drafts, is_under_key, tally)


def place(user_id: str, is_under_key: bool) -> tuple[str, str]:
    """A signature's signer, and its key's version."""
    key, domain = key_and_domain(user_id)
    return (key, "1") if is_under_key else (domain, key)


def signed_by_synapse(random: Random, seeds: dict[str, str]) -> str:
    pdu, keys = draft(random, list(seeds)), []
    concerned = [pdu["sender"], pdu.get("state_key"), pdu["content"].get(AUTHORISER)]
    for user_id in concerned:
        if user_id in seeds and random.random() < 0.93:
            name, version = place(user_id, random.random() < 0.5)
            keys.append((name, decode_signing_key_base64("ed25519", version, seeds[user_id])))
    return oddities.send(random, pdu, V12, keys, odds=0.3)


def compare_verifying(texts: list[str], tally: Tally) -> None:
    for text, result in zip(texts, keywell.call("VerifyEvents", events_json=texts), strict=True):
        actual = Outcome(result["validity"], result["event_id"], reason=result["reason"])
        tally.compare("verified", tally.expect(partial(verify, text)), actual, text)


def unsigned(random: Random, users: list[str], is_under_key: bool) -> str:
    pdu = draft(random, users)
    while random.random() < 0.3:
        oddities.bend(random, pdu)
    if random.random() < 0.3:
        oddities.add_unsigned(random, pdu)
    if random.random() < 0.05:
        oddities.pad(random, pdu, V12, lambda: as_if_signed(spell(random, pdu), is_under_key))
    return spell(random, pdu)


def exactly(text: str) -> Json:
    """Reads a whole number as an integer, however it is spelt."""

    def number(spelt: str) -> int | float:
        return int(exact) if (exact := Decimal(spelt)) == exact.to_integral_value() else 0.5

    pdu: Json = json.loads(text, parse_float=number)
    return pdu


def as_if_signed(text: str, is_under_key: bool) -> Json:
    """With its hash, and with wrong signatures of the right size."""
    pdu: Json = exactly(text) | {"hashes": {"sha256": "A" * 43}, "signatures": {}}
    event = event_from_pdu_json(dict(pdu), V12)
    pdu["hashes"] = {"sha256": encode_base64(specs_content_hash(pdu))}
    for key, domain in signers(event):
        name, version = place(f"@{key}:{domain}", is_under_key)
        pdu["signatures"].setdefault(name, {})[f"ed25519:{version}"] = "A" * 86
    return pdu


def listed_users(pdu: Json) -> list[str]:
    match pdu:
        case {"type": "m.room.power_levels", "content": {"users": dict(users)}}:
            return list(users)
        case {"type": "m.room.create", "content": {"additional_creators": list(users)}}:
            return [it for it in users if isinstance(it, str)]
    return []


def should_sign(text: str, is_under_key: bool) -> Outcome:
    try:
        pdu = as_if_signed(text, is_under_key)
        for user_id in listed_users(pdu):
            key_and_domain(user_id)
        outcome = verify(json.dumps(pdu))
    except DROPS as error:
        return Outcome("REFUSED", reason=repr(error))
    return Outcome("REFUSED" if outcome.verdict == "MALFORMED" else "SIGNED", reason=outcome.reason)


def compare_signing(texts: list[str], is_under_key: bool, tally: Tally) -> None:
    results = keywell.call("SignEvents", events_json=texts, under_key=is_under_key)
    for text, result in zip(texts, results, strict=True):
        actual = Outcome("REFUSED" if result["error"] else "SIGNED", reason=result["error"])
        tally.compare(
            "signed", tally.expect(partial(should_sign, text, is_under_key)), actual, text
        )
        if signed := result["event_json"]:
            expected = tally.expect(partial(verify, signed))
            tally.compare(
                "signed, and found", expected, Outcome("VALID", result["event_id"]), signed
            )
            kept = exactly(signed)
            if place(kept["sender"], is_under_key)[0] not in kept["signatures"]:
                tally.fail(f"Signed in the other form: {signed[:3000]}")
            if exactly(text) | {it: kept[it] for it in ("hashes", "signatures")} != kept:
                tally.fail(f"Signing changed {text[:3000]}\n  into {signed[:3000]}")
