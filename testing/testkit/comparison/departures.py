"""Where Synapse departs from the spec, and the corrections that can be put into its own code."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from types import SimpleNamespace
from typing import Any

from synapse import event_auth
from synapse.api.errors import AuthError
from synapse.types import get_domain_from_id

# Synapse's classes, whose types the checker doesn't have.
Event = Any
State = dict[tuple[str, str], Event]


class Departure(Enum):
    """Each value starts a row of the table in docs/signing.md."""

    IDS = "Malformed IDs"
    SIZE = "Too large, with a wrong hash"
    UNHASHED_FIELDS = "`age_ts`, `outlier` or `destinations` in an event"
    PRIVATE_NAME = "A member named `$serde_json::private::Number` or `…::RawValue`"
    NAMED_TARGET = "A member event for an account name, with account keys"
    SIGNERS = "Who signs an invite, with account keys"
    AUTHORISER = "`join_authorised_via_users_server` outside a join"
    CRASH = "A rule that fails on malformed content"
    FEDERATE_VALUE = "An `m.federate` that is no boolean"
    FEDERATE_TARGET = "A target on another server, with `m.federate: false`"
    LEVELS_STATE_KEY = "Power levels with another state key, or none"
    THIRD_PARTY = "A third-party invite with several keys or signatures"


active: set[Departure] = set()


@contextmanager
def correcting(departures: set[Departure]) -> Iterator[None]:
    active.update(departures)
    try:
        yield
    finally:
        active.clear()


SERVER_NAME = r"(\[[0-9A-Fa-f:.]{2,45}\]|[0-9A-Za-z.-]{1,255})(:[0-9]{1,5})?"


def is_user_id(text: str) -> bool:
    return len(text.encode()) <= 255 and bool(re.fullmatch(f"@[^:\0]*:{SERVER_NAME}", text))


def can_federate(event: Event, state: State) -> bool:
    create = state["m.room.create", ""]
    is_local = get_domain_from_id(event.sender) == get_domain_from_id(create.sender)
    if Departure.FEDERATE_TARGET in active and is_local:
        return True
    if Departure.FEDERATE_VALUE in active and create.content.get("m.federate") is not False:
        return True
    return bool(synapses.can_federate(event, state))


def check_power_levels(version: object, event: Event, state: State) -> None:
    users = event.content.get("users", {})
    if Departure.IDS in active and isinstance(users, Mapping) and not all(map(is_user_id, users)):
        raise AuthError(403, "not a user ID")
    if Departure.LEVELS_STATE_KEY in active:
        levels = state.get(("m.room.power_levels", ""))
        state = state | {(event.type, event.get_state_key()): levels}
        event = with_content(event, event.content)
    synapses.check_power_levels(version, event, state)


def verify_third_party_invite(event: Event, state: State) -> bool:
    """Gives Synapse one key and one signature at a time, so that none can hide another."""
    if Departure.THIRD_PARTY not in active:
        return bool(synapses.verify_third_party_invite(event, state))
    signed = event.content["third_party_invite"]["signed"]
    slot = ("m.room.third_party_invite", signed["token"])
    if slot not in state or not isinstance(signed.get("signatures"), Mapping):
        return False
    listed = state[slot].content.get("public_keys")
    holders = [state[slot].content, *(listed if isinstance(listed, list) else [])]
    signatures = [
        {server: {key_id: signature}}
        for server, block in signed["signatures"].items()
        if isinstance(block, Mapping)
        for key_id, signature in block.items()
    ]

    def verifies(holder: Mapping[str, object], only: object) -> bool:
        try:
            invitation = with_content(state[slot], {"public_key": holder["public_key"]})
            proof = {"third_party_invite": {"signed": dict(signed) | {"signatures": only}}}
            return bool(
                synapses.verify_third_party_invite(with_content(event, proof), {slot: invitation})
            )
        except (AttributeError, KeyError, TypeError, ValueError):
            return False

    return any(verifies(holder, only) for holder in holders for only in signatures)


def with_content(event: Event, content: object) -> Event:
    return SimpleNamespace(
        type=event.type, sender=event.sender, state_key=event.get_state_key(), content=content
    )


synapses = SimpleNamespace(
    can_federate=event_auth._can_federate,
    check_power_levels=event_auth._check_power_levels,
    verify_third_party_invite=event_auth._verify_third_party_invite,
)
event_auth._can_federate = can_federate
event_auth._check_power_levels = check_power_levels
event_auth._verify_third_party_invite = verify_third_party_invite
