"""What was compared, and where the two differed."""

import sys
from collections import Counter
from collections.abc import Callable

from .departures import Departure, correcting
from .oracle import Outcome

MAX_SHOWN = 20


class Tally:
    def __init__(self) -> None:
        self.outcomes: Counter[tuple[str, str]] = Counter()
        self.departures: Counter[Departure] = Counter()
        self.refusing_lines: Counter[int] = Counter()
        self.failures = 0

    def expect(self, ask_synapse: Callable[[], Outcome]) -> Outcome:
        """Synapse's outcome, corrected where it departs from the spec. Counts what that changed."""

        def outcome(corrections: set[Departure]) -> Outcome:
            with correcting(corrections):
                return ask_synapse()

        everything = set(Departure)
        expected = outcome(everything)
        if outcome(set()) != expected:
            self.departures.update(it for it in Departure if outcome(everything - {it}) != expected)
        return expected

    def compare(self, call: str, expected: Outcome, actual: Outcome, *context: str) -> None:
        self.outcomes[call, expected.verdict] += 1
        if expected.line:
            self.refusing_lines[expected.line] += 1
        if actual != expected:
            lines = [it.replace("\r\n\t", " ") for it in context]
            shown = [it if len(it) < 3000 else f"{it[:1500]} … {it[-1500:]}" for it in lines]
            self.fail(
                f"{call}\n  Synapse: {expected}\n  keywell: {actual}\n  " + "\n  ".join(shown)
            )

    def fail(self, problem: str) -> None:
        self.failures += 1
        if self.failures <= MAX_SHOWN:
            print(problem, file=sys.stderr)

    def report(self) -> int:
        """Returns the exit status."""
        for (call, verdict), count in sorted(self.outcomes.items()):
            print(f"{count:8} {call} as {verdict}", file=sys.stderr)
        for departure, count in self.departures.most_common():
            print(f"{count:8} by the spec, not by Synapse: {departure.value}", file=sys.stderr)
        print(f"{len(self.refusing_lines):8} lines of Synapse's rules refused", file=sys.stderr)
        print(f"{self.failures:8} failures", file=sys.stderr)
        return min(self.failures, 1)
