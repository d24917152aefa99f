"""Results go to standard output as JSON Lines; everything else goes to standard error."""

import sys

import msgspec


def print_json(value: object) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(value) + b"\n")
