"""A room's history: at each step several events are judged, and one that is accepted is kept."""

import json
from functools import partial
from random import Random

from synapse.events import make_event_from_dict

from . import contents, keywell, oddities
from .contents import USERS, state_event
from .departures import Departure, Event, State, correcting
from .oracle import AUTHORISER, DROPS, V11, Json, Outcome, receive
from .tally import Tally
from .verdicts import SEND_KEYS, judge, synapses_selection

CREATOR = USERS[0]
STEPS = 8
EVENTS_A_STEP = 6


class Room:
    def __init__(self, random: Random, tally: Tally) -> None:
        self.random, self.tally = random, tally
        self.state: State = {}
        self.earlier_states: list[State] = [{}]
        self.known: dict[str, Event] = {}
        self.texts: dict[str, str] = {}
        self.latest: list[str] = []

    def pdu(self, event: Json) -> Json:
        usual = {"room_id": "!room:hs", "sender": CREATOR, "prev_events": self.latest, "depth": 1}
        time = self.random.choice([1, 1, 1, -1]) * self.random.getrandbits(41)
        return usual | {"origin_server_ts": time, "auth_events": []} | event

    def text(self, event: Json, odds: float) -> str:
        """Signed, with auth events that are mostly the right ones."""
        random, pdu = self.random, self.pdu(event)
        state = random.choice(self.earlier_states) if random.random() < odds * 4 else self.state
        try:
            slots = synapses_selection(V11, make_event_from_dict(pdu | {"hashes": {}}, V11))
        except DROPS:
            slots = {("m.room.create", ""), ("m.room.member", pdu["sender"])}
        ids = [it.event_id for slot, it in state.items() if slot in slots]
        signers: list[oddities.Signer] = [("hs", contents.KEYS[0])]
        if SEND_KEYS in state and pdu["type"] != "m.room.create" and random.random() < 0.4:
            ids.append(state[SEND_KEYS].event_id)
            signers.append((ids[-1], contents.KEYS[random.choice([0, 0, 0, 1])]))
            pdu["sender"] = random.choice([pdu["sender"], "@outsider:other"])
            ids = [it for it in ids if pdu["sender"] in USERS or not self.is_member(it)]
        if ids and random.random() < odds:
            ids.remove(random.choice(ids))
        if self.known and random.random() < odds:
            ids.append(random.choice([*self.known, *self.known, "$missing"]))
        if self.state and random.random() < odds / 2:
            pdu["prev_events"] = [self.state["m.room.create", ""].event_id] * random.randint(1, 2)
        return oddities.send(random, pdu | {"auth_events": ids}, V11, signers, odds)

    def is_member(self, event_id: str) -> bool:
        return bool(self.known[event_id].type == "m.room.member")

    def attempt(self, *events: Json, odds: float = 0.01) -> None:
        texts = [self.text(it, odds) for it in events]
        current = {it.event_id for it in self.state.values()}
        given = [
            {"event_id": id, "event_json": self.texts[id], "rejected": bool(it.rejected_reason)}
            for id, it in self.known.items()
        ]
        results = keywell.call(
            "JudgeEvents",
            events_json=texts,
            auth_events=[it for it in given if it["event_id"] not in current],
            current_state=[it for it in given if it["event_id"] in current],
        )
        verdicts = {}
        for text, result in zip(texts, results, strict=True):
            expected = self.tally.expect(partial(judge, text, self.known, self.state))
            redacted = json.loads(result["redacted_json"] or "null")
            actual = Outcome(result["verdict"], result["event_id"], redacted, result["reason"])
            state = [self.texts[it] for it in sorted(current)]
            self.tally.compare("judged", expected, actual, text, "in a room with", *state)
            verdicts[text] = expected.verdict
        rejected = [it for it in texts if verdicts[it] == "REJECT"]
        if rejected and self.random.random() < 0.3:
            self.remember(rejected[0], is_rejected=True)
        for text in texts:
            if verdicts[text] == "ACCEPT" and self.keep(text):
                break

    def remember(self, text: str, is_rejected: bool = False) -> Event:
        with correcting(set(Departure)):
            received = receive(text, V11)
        reason = "auth_error" if is_rejected else None
        event = make_event_from_dict(received.event.get_pdu_json(), V11, rejected_reason=reason)
        self.known[event.event_id] = event
        self.texts[event.event_id] = (
            text if received.has_right_hash else json.dumps(received.redacted)
        )
        return event

    def keep(self, text: str) -> bool:
        """Says whether it changed the state. A room has one create event."""
        pdu = json.loads(text)
        slot = (pdu["type"], pdu.get("state_key"))
        if "state_key" not in pdu or (slot == ("m.room.create", "")) == bool(self.state):
            return False
        event = self.remember(text)
        self.state = self.state | {slot: event}
        self.earlier_states.append(self.state)
        self.latest = [event.event_id]
        return True

    def publish_send_key(self) -> None:
        """It isn't judged, since Synapse would redact it otherwise, and so give it another ID."""
        key = contents.public_key(self.random.choice([0, 0, 1]))
        event = self.pdu(state_event(SEND_KEYS[0], {"ed25519:0": key}))
        self.keep(oddities.send(self.random, event, V11, [("hs", contents.KEYS[0])], odds=0))


def member(user_id: str, membership: str, sender: str, **more: str) -> Json:
    content = {"membership": membership} | more
    return state_event("m.room.member", content, user_id) | {"sender": sender}


def furnish(room: Room) -> list[str]:
    """Gives it some of the usual state, and returns two users who have tried to join."""
    random = room.random
    foreign = room.pdu(state_event("m.room.power_levels", {}) | {"room_id": "!another:hs"})
    room.remember(oddities.send(random, foreign, V11, [("hs", contents.KEYS[0])], odds=0))
    room.attempt(member(CREATOR, "join", CREATOR))
    for chance, event in [
        (0.8, contents.power_levels(random, room.state, changes=6)),
        (0.8, contents.join_rules(random)),
        (0.4, contents.invitation(random)),
    ]:
        if random.random() < chance:
            room.attempt(event)
    members = random.sample(USERS[1:], 2)
    for user_id in members:
        room.attempt(member(user_id, "invite", CREATOR))
        room.attempt(member(user_id, "join", user_id))
    return members


def try_the_door(room: Room, members: list[str]) -> None:
    """These rules need several things at once, which chance seldom brings together."""
    random = room.random
    user_id = random.choice([it for it in USERS[1:] if it not in members])
    rule = random.choice(["knock", "restricted", "knock_restricted"])
    room.attempt(state_event("m.room.join_rules", {"join_rule": rule}))
    room.attempt(member(user_id, random.choice(["ban", "invite", "leave"]), CREATOR))
    tries = [
        member(user_id, "join", user_id, **{AUTHORISER: members[0]}),
        *[member(user_id, "knock", sender) for sender in (user_id, members[0])],
        *[member(user_id, membership, members[1]) for membership in ("invite", "leave")],
    ]
    room.attempt(*random.sample(tries, len(tries)))


def compare(random: Random, tally: Tally) -> None:
    room = Room(random, tally)
    while not room.state:
        room_id = random.choice(["!room:other", "!room"]) if random.random() < 0.05 else "!room:hs"
        room.attempt(contents.create(random) | {"room_id": room_id}, odds=0.1)
    create = room.state["m.room.create", ""]
    if (create.room_id, create.sender) != ("!room:hs", CREATOR):
        return
    members = furnish(room)
    if random.random() < 0.5:
        try_the_door(room, members)
    for _ in range(STEPS):
        if random.random() < 0.08:
            room.publish_send_key()
        events = [contents.anything(random, room.state) for _ in range(EVENTS_A_STEP)]
        room.attempt(*events, odds=0.07)
