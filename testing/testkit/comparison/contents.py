"""What the members of a room try to do in it."""

from copy import deepcopy
from random import Random

from signedjson.key import decode_signing_key_base64
from signedjson.sign import sign_json
from unpaddedbase64 import encode_base64

from .departures import State
from .oddities import ODD_USERS, respelt
from .oracle import AUTHORISER, Json
from .spelling import value

USERS = ["@creator:hs", "@ann:hs", "@ben:hs", "@cy:other", "@É:other", "@eve:hs:99999"]
LEVELS = [-1, 0, 0, 30, 40, 40, 50, 50, 60, 100]
SINGLE_LEVELS = [
    "ban",
    "events_default",
    "invite",
    "kick",
    "redact",
    "state_default",
    "users_default",
]
JOIN_RULES = (
    ["public"] * 3 + ["invite", "knock", "restricted", "knock_restricted"] * 2 + ["private"]
)
# With pairs that some libraries take for one type.
TYPES = [
    "m.room.message",
    "m.room.topic",
    "m.room.redaction",
    "m.room.aliases",
    "m.room.power_levels",
    "m.call.sdp_stream_metadata_changed",
    "org.matrix.call.sdp_stream_metadata_changed",
    "m.room.image_pack",
    "im.ponies.room_emotes",
    "m.poll.start",
    "org.matrix.msc3381.poll.start",
]
KEYS = [decode_signing_key_base64("ed25519", "0", letter * 42 + "A") for letter in "abc"]


def public_key(key_number: int, urlsafe: bool = False) -> str:
    return str(encode_base64(KEYS[key_number].verify_key.encode(), urlsafe=urlsafe))


def state_event(kind: str, content: Json, state_key: str = "") -> Json:
    return {"type": kind, "state_key": state_key, "content": content}


def create(random: Random) -> Json:
    content: Json = {}
    if random.random() < 0.7:
        versions = ["11", "1", "12", "org.matrix.hydra.11", "13", "", "11 ", 11, None, ["11"]]
        content["room_version"] = random.choice(versions) if random.random() < 0.2 else "11"
    if random.random() < 0.3:
        content["m.federate"] = random.choice([False, False, False, True, None, 0, "false"])
    if random.random() < 0.2:
        content[random.choice(["creator", "additional_creators"])] = random.choice(
            [USERS, USERS[1]]
        )
    return state_event("m.room.create", content)


def power_levels(random: Random, state: State, changes: int) -> Json:
    now = state.get(("m.room.power_levels", ""))
    content: Json = deepcopy(now.get_pdu_json()["content"]) if now else {"users": {USERS[0]: 100}}
    if not now and random.random() < 0.6:
        content["events"] = {"m.room.power_levels": random.choice([0, 40])}
    if not now and random.random() < 0.3:
        content |= {"invite": 50, "kick": 0, "users_default": random.choice([0, 30])}
    if not now and random.random() < 0.4:
        content["users"] |= dict.fromkeys(random.sample(USERS[1:], 4), random.choice([40, 50]))
    for _ in range(changes):
        tables = {"users": USERS, "events": TYPES, "notifications": ["room", "other"]}
        table = random.choice(["users", "users", "events", "notifications", "", ""])
        levels = content.setdefault(table, {}) if table else content
        name = random.choice(
            ODD_USERS if random.random() < 0.04 else tables.get(table, SINGLE_LEVELS)
        )
        if random.random() < 0.25:
            levels.pop(name, None)
        else:
            is_odd = random.random() < 0.03
            levels[name] = random.choice(["50", None, True, {}] if is_odd else LEVELS)
    return state_event("m.room.power_levels", content, "other" if random.random() < 0.08 else "")


def join_rules(random: Random) -> Json:
    rule = random.choice(JOIN_RULES) if random.random() < 0.95 else value(random)
    content = {"join_rule": rule, "allow": value(random)} if random.random() < 0.95 else {}
    return state_event("m.room.join_rules", content)


def member(random: Random, sender: str) -> Json:
    membership = random.choice(
        ["join", "join", "join", "invite", "invite", "leave", "ban", "knock"]
    )
    is_own = random.random() < {"join": 0.9, "knock": 0.9, "leave": 0.4}.get(membership, 0.05)
    content: Json = {"membership": membership} if random.random() < 0.99 else {}
    if random.random() < (0.4 if membership == "join" else 0.06):
        content[AUTHORISER] = random.choice([*USERS, USERS[0], None, 5, "nobody", "no:sigil"])
    if random.random() < 0.06:
        content["third_party_invite"] = random.choice([None, {}, {"signed": {}}, value(random)])
    return state_event("m.room.member", content, sender if is_own else random.choice(USERS))


def invitation(random: Random) -> Json:
    def key() -> object:
        sound = public_key(random.randrange(2), urlsafe=random.random() < 0.3)
        return sound if random.random() < 0.75 else respelt(random, sound)

    content: Json = {"public_key": key()} if random.random() < 0.8 else {}
    if random.random() < 0.6:
        content["public_keys"] = random.choice(
            [[{"public_key": key()}], [{}, {"public_key": key()}]]
        )
    return state_event("m.room.third_party_invite", content, "token")


def third_party_invite(random: Random) -> Json:
    target = random.choice(USERS)
    signed: Json = {"mxid": target, "token": "token"}
    if random.random() < 0.15:
        signed[random.choice(["mxid", "token", "unsigned", "other"])] = value(random)
    for server in random.sample(["a.example", "b.example"], random.randint(1, 2)):
        sign_json(signed, server, random.choice(KEYS))
    if random.random() < 0.15:
        signature = next(iter(signed["signatures"].values()))["ed25519:0"]
        blocks = [
            {"rsa:0": signature},
            {"ed25519:0": respelt(random, signature)},
            {"ed25519:0": 5},
            None,
        ]
        signed["signatures"] = {"a.example": random.choice(blocks)}
    content = {"membership": "invite", "third_party_invite": {"display_name": "", "signed": signed}}
    return state_event("m.room.member", content, target)


def anything(random: Random, state: State) -> Json:
    """An event's type, sender, content and state key."""
    joined = [it.state_key for it in state.values() if it.content.get("membership") == "join"]
    joined = [it for it in joined if it in USERS]
    sender, choice = (
        random.choice(joined if joined and random.random() < 0.7 else USERS),
        random.random(),
    )
    if choice < 0.4:
        sender = random.choice([sender, random.choice(USERS)])
        return member(random, sender) | {"sender": sender}
    if choice < 0.62:
        return power_levels(random, state, random.randint(1, 2)) | {"sender": sender}
    if choice < 0.68:
        return join_rules(random) | {"sender": sender}
    if choice < 0.8:
        made = state.get(("m.room.third_party_invite", "token"))
        if made and random.random() < 0.8:
            return third_party_invite(random) | {
                "sender": random.choice([made.sender] * 5 + [sender])
            }
        return invitation(random) | {"sender": sender}
    event: Json = {"type": random.choice(TYPES), "content": {}, "sender": sender}
    if choice < 0.82:
        return event | create(random)
    if choice < 0.9:
        event["state_key"] = random.choice(["", "", sender, USERS[1], "@", sender + "_device"])
    return event
