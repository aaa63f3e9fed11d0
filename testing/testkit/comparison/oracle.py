"""Synapse's own functions for a PDU that it receives: format, hash, redaction and signatures."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from canonicaljson import encode_canonical_json
from signedjson.key import decode_verify_key_bytes
from signedjson.sign import SignatureVerifyException, verify_signed_json
from synapse import event_auth
from synapse.api.errors import SynapseError
from synapse.api.room_versions import RoomVersions
from synapse.crypto.event_signing import check_event_content_hash
from synapse.events.utils import prune_event
from synapse.federation.federation_base import _is_invite_via_3pid, event_from_pdu_json
from synapse.handlers.federation_event import FederationEventHandler
from synapse.util.json import json_decoder
from unpaddedbase64 import decode_base64, encode_base64

from .departures import Departure, Event, active, is_user_id

Json = dict[str, Any]
AUTHORISER = "join_authorised_via_users_server"
MAX_BYTES = 65_536
V11, V12 = RoomVersions.V11, RoomVersions.V12
# What Synapse raises for an event that it drops.
DROPS = (SynapseError, AttributeError, KeyError, RuntimeError, TypeError, ValueError)


@dataclass
class Outcome:
    verdict: str
    event_id: str = ""
    redacted: Json | None = None
    reason: str = field(default="", compare=False)
    # The line of Synapse's rules that refused the event.
    line: int = field(default=0, compare=False)


@dataclass
class Received:
    """The event is redacted if its hash is wrong."""

    event: Event
    has_right_hash: bool
    redacted: Json


def receive(text: str, version: object) -> Received:
    pdu = json_decoder.decode(text)
    event = event_from_pdu_json(pdu, version)
    FederationEventHandler._sanity_check_event(None, event)
    if Departure.IDS in active:
        ids = pdu["prev_events"] + pdu["auth_events"]
        has_sigils = event.room_id.startswith("!") and all(it.startswith("$") for it in ids)
        if not has_sigils or not is_user_id(event.sender):
            raise ValueError("an ID is malformed")
    measured = {name: it for name, it in event.get_pdu_json().items() if it or name != "unsigned"}
    if Departure.SIZE in active and len(encode_canonical_json(measured)) > MAX_BYTES:
        raise ValueError("too large before redaction")

    has_right_hash = check_hash(event, pdu)
    redacted = prune_event(event).get_pdu_json()
    redacted.pop("unsigned")
    event = event if has_right_hash else prune_event(event)
    event_auth._check_size_limits(event)
    return Received(event, has_right_hash, redacted)


def specs_content_hash(pdu: Json) -> bytes:
    hashed = {it: pdu[it] for it in pdu.keys() - {"hashes", "signatures", "unsigned"}}
    return hashlib.sha256(encode_canonical_json(hashed)).digest()


def check_hash(event: Event, pdu: Json) -> bool:
    given = event.hashes["sha256"]
    has_unhashed_field = bool(pdu.keys() & {"age_ts", "outlier", "destinations"})
    has_private_name = b'{"$serde_json::private::' in encode_canonical_json(pdu["content"])
    if (has_unhashed_field and Departure.UNHASHED_FIELDS in active) or (
        has_private_name and Departure.PRIVATE_NAME in active
    ):
        return bool(decode_base64(given) == specs_content_hash(pdu))
    return bool(check_event_content_hash(event))


def has_signed(redacted: Json, signer: str, key_id: str, public_key: str) -> bool:
    with suppress(SignatureVerifyException, ValueError):
        key = decode_verify_key_bytes(key_id, decode_base64(public_key))
        verify_signed_json(redacted, signer, key)
        return True
    return False


def key_and_domain(user_id: str) -> tuple[str, str]:
    key, domain = user_id[1:].split(":", 1)
    public = decode_base64(key)
    if not is_user_id(user_id) or len(public) != 32 or encode_base64(public, urlsafe=True) != key:
        raise ValueError("not an account key user ID")
    return key, domain


def signers(event: Event) -> list[tuple[str, str]]:
    """Whom Synapse's check of signatures asks for, but by key and not by server."""
    sender = key_and_domain(event.sender)
    if event.type != "m.room.member":
        return [sender]
    if Departure.NAMED_TARGET in active:
        key_and_domain(event.state_key)
    membership = event.content.get("membership") if Departure.CRASH in active else event.membership
    if Departure.SIGNERS in active:
        invite = event.content.get("third_party_invite")
        has_proof = isinstance(invite, dict) and "signed" in invite
        needed = [sender]
        if membership == "invite" and not has_proof:
            needed.append(key_and_domain(event.state_key))
    else:
        needed = [] if membership and _is_invite_via_3pid(event) else [sender]
    if AUTHORISER in event.content and (membership == "join" or Departure.AUTHORISER in active):
        needed.append(key_and_domain(event.content[AUTHORISER]))
    return needed


def verify(text: str) -> Outcome:
    """In a room with account keys, which is of version 12 but for its signers."""
    try:
        received = receive(text, V12)
        needed = signers(received.event)
    except DROPS as error:
        return Outcome("MALFORMED", reason=repr(error))
    signatures = received.redacted["signatures"]
    for key, domain in needed:
        places = [(domain, f"ed25519:{key}"), (key, "ed25519:1")]
        found = [(name, id) for name, id in places if id in signatures.get(name, {})]
        if not found or not all(has_signed(received.redacted, *it, key) for it in found):
            return Outcome("BAD_SIGNATURE")
    return Outcome("VALID" if received.has_right_hash else "REDACT", received.event.event_id)
