"""Synapse's auth rules, with MSC4047's changes laid over them."""

from collections.abc import Iterable
from contextlib import suppress
from traceback import extract_tb

from synapse import event_auth
from synapse.api.errors import AuthError, SynapseError
from synapse.events import make_event_from_dict
from synapse.types import get_domain_from_id

from .departures import Departure, Event, State, active
from .oracle import AUTHORISER, DROPS, V11, Outcome, Received, has_signed, receive

SEND_KEYS = ("org.matrix.msc4047.send_key", "")
synapses_selection = event_auth.auth_types_for_event


def send_key_events(event: Event) -> list[str]:
    return [name for name in event.signatures.as_dict() if name.startswith("$")]


def selection(version: object, event: Event) -> set[tuple[str, str]]:
    slots: set[tuple[str, str]] = synapses_selection(version, event)
    return slots | {SEND_KEYS} if send_key_events(event) else slots


event_auth.auth_types_for_event = selection


def judge(text: str, known: dict[str, Event], current: State) -> Outcome:
    try:
        received = receive(text, V11)
        if not received.redacted["signatures"]:
            raise ValueError("no server has signed")
    except DROPS as error:
        return Outcome("MALFORMED", reason=repr(error))
    event, verdict, reason, line = received.event, "UNDECIDED", "", 0
    try:
        if all(it in known for it in event.auth_event_ids()):
            verdict = "REJECT"
            check_by_auth_events(received, known)
            verdict = "SOFT_FAIL"
            check_by_state(received, [current[it] for it in selection(V11, event) & current.keys()])
            verdict = "ACCEPT"
    except DROPS as error:
        reason, frames = repr(error), extract_tb(error.__traceback__)
        if isinstance(error, SynapseError) and frames[-1].filename == event_auth.__file__:
            line = frames[-1].lineno or 0
        if not isinstance(error, AuthError) and Departure.CRASH not in active:
            return Outcome("MALFORMED", reason=reason)
    redacted = None if received.has_right_hash else received.redacted
    return Outcome(verdict, received.event.event_id, redacted, reason, line)


def check_by_auth_events(received: Received, known: dict[str, Event]) -> None:
    event = received.event
    is_authorised = event.type == "m.room.member" and AUTHORISER in event.content
    if is_authorised and (event.membership == "join" or Departure.AUTHORISER in active):
        # The check of servers' signatures starts so. The rest of it is the homeserver's.
        get_domain_from_id(event.content[AUTHORISER])
    if not set(send_key_events(event)) <= set(event.auth_event_ids()):
        raise AuthError(403, "a send key event is not among the auth events")
    # With every event in hand, it never waits, and never reads its store.
    with suppress(StopIteration):
        event_auth.check_state_independent_auth_rules(None, event, known | {"": None}).send(None)
        raise AssertionError("Synapse waited")
    check_by_state(received, [known[it] for it in event.auth_event_ids()])


def check_by_state(received: Received, events: Iterable[Event]) -> None:
    event = received.event
    state = {(it.type, it.get_state_key()): it for it in events}
    for name in send_key_events(event):
        keys = state[SEND_KEYS].content if SEND_KEYS in state else {}
        for key_id in event.signatures[name]:
            if key_id not in keys or not has_signed(received.redacted, name, key_id, keys[key_id]):
                raise AuthError(403, "a send key's signature is wrong")
        member = state.get(("m.room.member", event.sender))
        if event.type != "m.room.member" and (
            not member or member.membership not in ("ban", "leave")
        ):
            join = {"type": "m.room.member", "state_key": event.sender}
            join_pdu = event.get_pdu_json() | join | {"content": {"membership": "join"}}
            state["m.room.member", event.sender] = make_event_from_dict(join_pdu, V11)
    event_auth.check_state_dependent_auth_rules(event, state.values())
