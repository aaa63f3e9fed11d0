"""Generates registrations from a seed, and prints as JSON what Synapse's loader makes of each."""

import importlib
import json
import logging
import random
import re
import sys
import tempfile
import warnings
from pathlib import Path

RANDOM = random.Random(int(sys.argv[1]))
SENDER = "@_b_bot:hs.org"
NAMES = [
    "", "a", "A", "aa", "ab", "a1", "12", "é", "É", "٣", "²", "\u0131", "e\u0301",
    "a b", "a\nb",
]  # fmt: skip
NAMES += ["{", "a{}", "a{x}", "[", "]", "-", "&", "~", "<", "#", "a.b", "\x1c", "\b"]
USERS = [f"@_b_{name}:hs.org" for name in NAMES] + [SENDER, "@_B_a:HS.org", "@x@_b_a:hs.org"]
USERS += ["@_b_a:hs.org\n", "@_b_a:hs.org\n\n", "@_b_a:hs.org.uk", "@_b_a:other"]

ATOMS = [
    r"a", r"A", r"b", r"1", r"é", r"É", r"i", r".", r".", r"\d", r"\D", r"\w", r"\w",
    r"\W", r"\s", r"\S", r"\.", r"\-", r"\<", r"\x61", r"\141", r"\u00e9",
    r"\U000000e9", r"\0", r"\n", r"{", r"}", r"{}", r"{x}", r"]", r"#", r"[a-b]",
    r"[^a]", r"[^:]", r"[]a]", r"[^]]", r"[[]", r"[a-]", r"[a&&b]", r"[a~~b]", r"[+--]",
    r"[[:alpha:]]", r"[\w-]", r"[\b]", r"[^\W\d]", r"[A-Z]", r"[\ud800-\udfff]",
    r"(a|b)", r"(a|)", r"(?:ab)", r"(?P<n>a)(?P=n)", r"(a)\1", r"(?=a)", r"(?!a)",
    r"(?<=_)", r"(?<!a)", r"(?>a*)", r"(?#c)a", r"(?i:a)", r"(?-i:a)", r"(?s:.)",
    r"(?a:\w)", r"(a)?(?(1)b|1)", r"()",
]  # fmt: skip
ANCHORS = [r"\b", r"\B", " ", "$", "|@_b_"]
REPEATS = ["", "", "", "", "*", "+", "?", "*?", "++", "{2}", "{,2}", "{1,}", "{,}", "{1, 2}"]
FLAGS = ["", "", "^", r"\A", "(?i)", "(?i)", "(?s)", "(?u)"] * 4 + ["(?m)", "(?x)", "(?a)", "(?ai)"]
ENDS = ["", ":.*", ":hs.org", r":hs\.org$", r":hs\.org\Z", ":(hs|x)[.]org($)", ".*:[^:]+$"]

BOOLEANS = ["true", "True", "TRUE", "false", "yes", "Yes", "no", "NO", "on", "Off", "ON"] + [
    "!!bool 'yEs'",
    "! 'no'",
    "*on",
]
OTHERS = [
    "y", "n", "tRue", "~", "null", "0", "1", "00", "010", "08", "0x0", "0xe", "0b0",
    "0o0", "0_0", "0:00", "1:30", "0:00.0", "0.0", "0e0", "0.0e+1", ".nan",
]  # fmt: skip
OTHERS += ["", "''", "'no'", '"true"', "[]", "[0]", "{}", "2020-01-02", "!!str off", "!!int '0'"]
TOKENS = [
    "abc", "a#b", "0o17", "089", "1e3", "1:60", "y", "n", "017", "1:30", "1_000",
    "0x1f", "1.5", "yes", "2020-01-02", "*text",
]  # fmt: skip
TOKENS += ["'017'", '"\\x61b"', "!!str 12", ">-\n  abc", "abc # note", "!<tag:yaml.org,2002:str> 1"]


def regex() -> str:
    pieces = [
        RANDOM.choice(ANCHORS)
        if RANDOM.random() < 0.15
        else RANDOM.choice(ATOMS) + RANDOM.choice(REPEATS)
        for _ in range(RANDOM.choice([1, 1, 2, 3]))
    ]
    return f"{RANDOM.choice(FLAGS)}@_b_{''.join(pieces)}{RANDOM.choice(ENDS)}"


def namespace() -> str:
    pattern, exclusive = regex(), RANDOM.choice(BOOLEANS)
    return RANDOM.choice(
        [
            f"  - regex: '{pattern}'\n    exclusive: {exclusive}",
            f"  - {{regex: {json.dumps(pattern)}, exclusive: {exclusive} }}",
            f"  - <<: {{exclusive: {exclusive} }}\n    regex: |-\n      {pattern}",
        ]
    )


def field(name: str, values: list[str]) -> str:
    one, other = (f"{name}: {RANDOM.choice(values)}" for _ in range(2))
    inner, other_inner = (line.replace("\n", "\n    ") for line in (one, other))
    forms = [
        one,
        f"{one}\n{other}",
        f"{one}\n<<:\n    {other_inner}",
        f"<<:\n  - {inner}\n  - {other_inner}",
        f"<<:\n    {inner}\n<<:\n    {other_inner}",
        f"<<:\n    {inner}\n    {other_inner}",
    ]
    return RANDOM.choices(forms, weights=[15, 15, 1, 1, 1, 1])[0]


def registration() -> str:
    ephemeral = RANDOM.choice(["receive_ephemeral", "de.sorunome.msc2409.push_ephemeral"])
    lines = [
        field("id", ["bridge", "'1'", "*text"]),
        field("url", ["http://keywell:8470", "null", "", "'null'"]),
        field("as_token", ["abc"] * 20 + TOKENS),
        field(ephemeral, BOOLEANS * 10 + OTHERS),
        field("org.matrix.msc3202", ["true", "on"] * 10 + BOOLEANS + ["1", "'true'"]),
        "sender_localpart: _b_bot",
        "namespaces:\n  users:\n" + "\n".join(namespace() for _ in range(RANDOM.choice([1, 1, 2]))),
    ]
    RANDOM.shuffle(lines)
    start = RANDOM.choice(["", "---\n", "%YAML 1.1\n---\n"])
    end = RANDOM.choice(["hs_token: hs\n", "hs_token: |\n  hs", "hs_token: hs\n...\n"])
    return "\n".join([f"{start}shared: [&on on, &text shared]", *lines, end])


def reading(path: Path) -> dict[str, object] | None:
    loader = importlib.import_module("synapse.config.appservice")
    try:
        [service] = loader.load_appservices("hs.org", [str(path)])
    except (KeyError, ValueError, re.error):
        return None

    def owner(user: str) -> str:
        # Synapse delegates a claim only if an exclusive regex matches too.
        matches = any(regex.match(user) for regex in service.get_exclusive_user_regexes())
        if matches and service.is_exclusive_user(user):
            return "Exclusive"
        return "Shared" if service.is_interested_in_user(user) else "Outside"

    ephemeral = service.supports_ephemeral or service.supports_unstable_ephemeral
    return {
        "id": service.id,
        "url": service.url,
        "tokens": [f"Bearer {token}" for token in (service.token, service.hs_token)],
        "encryption_data": bool(ephemeral and service.msc3202_transaction_extensions),
        "owners": [owner(user) for user in USERS],
    }


def main() -> None:
    logging.disable()
    warnings.simplefilter("ignore")
    files = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "registration.yaml")
        for _ in range(int(sys.argv[2])):
            text = registration()
            path.write_text(text, encoding="utf-8")
            files.append([text, reading(path)])
    print(json.dumps([USERS, files]))


main()
