"""Errors that end a command with a message instead of a traceback, and other words for the user."""

import sys


class FatalError(Exception):
    """Something outside went wrong. Starting again may help."""

    exit_status = 1


class UsageError(FatalError):
    """A call, setting, file or store is wrong. Starting again will not help until someone changes it."""

    exit_status = 2


def quote(text: object, most: int = 60) -> str:
    """A user's text, shortened and with control characters escaped, for a message."""
    shown = str(text)
    return repr(shown if len(shown) <= most else shown[:most] + "…")


def note(text: str) -> None:
    """Tell the user something that is no result."""
    print(text, file=sys.stderr)
