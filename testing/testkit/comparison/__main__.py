"""Arguments: EVENTS ROOMS SEED. Calls keywell through standard input and output."""

import logging
import sys
from pathlib import Path
from random import Random

from . import events, rooms
from .departures import Departure
from .tally import Tally

MANUAL = Path(__file__).parents[3] / "docs/signing.md"
# Of those in Synapse's rules that raise an error, this many can be reached in room version 11.
REFUSING_LINES = 40
OUTCOMES = {
    "verified": ["VALID", "REDACT", "BAD_SIGNATURE", "MALFORMED"],
    "signed": ["SIGNED", "REFUSED"],
    "judged": ["ACCEPT", "SOFT_FAIL", "REJECT", "MALFORMED", "UNDECIDED"],
}


def main() -> int:
    event_count, room_count, seed = map(int, sys.argv[1:])
    logging.disable()
    tally = Tally()
    events.compare(Random(f"{seed} events"), event_count, tally)
    for number in range(room_count):
        rooms.compare(Random(f"{seed} room {number}"), tally)

    # A run that never meets a case says nothing about it.
    for call, verdicts in OUTCOMES.items():
        for verdict in verdicts:
            if not tally.outcomes[call, verdict]:
                tally.fail(f"No event was {call} as {verdict}")
    if len(tally.refusing_lines) < REFUSING_LINES:
        tally.fail(f"Fewer than {REFUSING_LINES} lines of Synapse's rules refused an event")
    for departure in Departure:
        if not tally.departures[departure]:
            tally.fail(f"Synapse never departed from the spec in: {departure.value}")
        if f"| {departure.value} |" not in MANUAL.read_text():
            tally.fail(f"{MANUAL.name} doesn't list: {departure.value}")
    print(f"Seed {seed}: {event_count} events and {room_count} rooms", file=sys.stderr)
    return tally.report()


sys.exit(main())
