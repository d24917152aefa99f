"""Results go to standard output as JSON Lines; everything else goes to standard error."""

import sys
from collections.abc import Mapping

import msgspec


def print_json(value: object) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(value) + b"\n")


def note(text: str) -> None:
    print(text, file=sys.stderr)


def by_length(counts: Mapping[int, int]) -> dict[str, int]:
    return {str(length): count for length, count in sorted(counts.items()) if count}
