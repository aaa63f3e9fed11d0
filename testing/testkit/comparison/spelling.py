"""Odd JSON values, and the many ways to write one."""

import json
from dataclasses import dataclass
from random import Random


@dataclass
class Raw:
    """Text that goes into the JSON as it is."""

    text: str


LIMIT = 2**53
INTEGERS = [0, 1, -1, 50, LIMIT - 1, 1 - LIMIT, 2**31, -(2**40)]
STRINGS = ["", "a", "é", "日本語", "😀", "\0\x1f\x7f", '"\\/\b\f\n\r\t', "\u2028\uffff", "}],:"]
FLAWS = [
    *map(str, [LIMIT, -LIMIT, 2**64, 10**30]),
    *["-0", "-0.0", "0.5", "1.0", "1e2", "25E-1", "250e-1", "1e400", "1e-400", "NaN"],
    # Far beyond 990 levels, near which the limit depends on Python's version and stack.
    *["[" * 100_000 + "]" * 100_000],
    *["4503599627370497.5", "9007199254740991.0", "1.0000000000000000001"],
    *['"\\ud800"', '{"\\udc00":1}', '{"a":0.5,"a":1}', '{"a":1,"a":0.5}', '{"a":1e999,"a":2}'],
]


def value(random: Random, depth: int = 0) -> object:
    """One that canonical JSON can hold."""
    match random.randrange(4 if depth > 2 else 6):
        case 0:
            return random.choice([None, True, False])
        case 1:
            return random.choice(INTEGERS)
        case 2 | 3:
            return random.choice(STRINGS) + random.choice(STRINGS)
        case 4:
            return [value(random, depth + 1) for _ in range(random.randrange(3))]
        case _:
            return {
                name: value(random, depth + 1) for name in random.sample(STRINGS, depth % 3 + 1)
            }


def odd_value(random: Random) -> object:
    """One that it may not."""
    match random.randrange(4):
        case 0:
            levels = random.choice([*range(122, 129), 300, 900])
            start, end = random.choice([("[", "]"), ('{"a":', "}")])
            return Raw(start * levels + "1" + end * levels)
        case 1:
            return Raw(random.choice(FLAWS))
        case _:
            return value(random)


def spell(random: Random, whole: object) -> str:
    escapes, space = random.random() < 0.5, random.choice(["", "", " ", "\r\n\t"])

    def text(part: object) -> str:
        if isinstance(part, Raw):
            return part.text
        if isinstance(part, list):
            return "[" + f"{space},".join(map(text, part)) + "]"
        if isinstance(part, dict):
            names = random.sample(list(part), len(part))
            return (
                "{" + ",".join(f"{text(it)}{space}:{space}{text(part[it])}" for it in names) + "}"
            )
        return json.dumps(part, ensure_ascii=escapes)

    return space + text(whole) + space
