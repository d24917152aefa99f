"""Which columns, or paths in a message, make up each field of a transaction."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from monitor.errors import UsageError, quote

REQUIRED = ("source", "target", "time")
FIELDS = (*REQUIRED, "id", "amount", "asset", "sequence")
MOST_KEPT = 8
RECORD_TIMESTAMP = "$timestamp"
TIME_UNITS = ("s", "ms", "us", "ns", "d")

_ETHEREUM = {"source": "from_address", "target": "to_address", "time": "block_timestamp", "amount": "value"}
PRESETS = {
    "ethereum-token-transfers": _ETHEREUM
    | {"id": "transaction_hash+log_index", "asset": "token_address", "sequence": "block_number+log_index"},
    "ethereum-transactions": _ETHEREUM | {"id": "hash", "sequence": "block_number+transaction_index"},
    "ibm-aml": {
        "source": "From Bank+Account",
        "target": "To Bank+Account.1",
        "time": "Timestamp",
        "amount": "Amount Paid",
        "asset": "Payment Currency",
    },
    "amlsim": {"source": "sourceNodeId", "target": "targetNodeId", "time": "time", "amount": "value"},
}
PRESET_TIME_UNITS = {"amlsim": "d"}

_SENDERS = "source from src sender payer seller debtor orig origin originator"
_RECEIVERS = "target to dst dest destination receiver recipient payee buyer creditor bene beneficiary"
_ACCOUNT_ENDINGS = ("", "account", "accountid", "acct", "address", "id", "nodeid", "name")
_USUAL_NAMES = {
    "source": [word + ending for ending in _ACCOUNT_ENDINGS for word in _SENDERS.split()],
    "target": [word + ending for ending in _ACCOUNT_ENDINGS for word in _RECEIVERS.split()],
    "time": "timestamp datetime date+time time ts eventtime blocktimestamp trantimestamp createdat date day".split(),  # noqa: SIM905
    "id": ["id", "transactionid", "txid", "txnid", "tranid", "hash", "txhash", "transactionhash"],
    "amount": ["amount", "value", "amt", "baseamt", "txamount"],
    "asset": ["asset", "currency", "token", "tokenaddress", "tokenid"],
    "sequence": ["sequence", "seq"],
}


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read an input. What is `None` or absent is taken from the input's own evidence."""

    columns: Mapping[str, str] = field(default_factory=dict)
    preset: str | None = None
    time_unit: str | None = None
    time_zone: str = "UTC"
    date_order: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    keep: Sequence[str] = ()
    lenient: bool = False  # a quote that is not closed costs only its line, as a stream must go on

    @property
    def named(self) -> dict[str, str]:
        return {**PRESETS.get(self.preset or "", {}), **self.columns}


@dataclass(frozen=True, kw_only=True)
class MessageLayout:
    """How to read messages. The fields are the source's settings of the same names."""

    reading: Reading
    format: str
    envelope: str
    decimal_scale: int | None
    max_message_size: int


def parse_columns(text: str) -> dict[str, str]:
    """Parse `source=A,target=B+C`."""
    columns = {}
    for item in text.split(","):
        name, _, column = (part.strip() for part in item.partition("="))
        if name not in FIELDS or not column or name in columns:
            raise ValueError(f"{quote(item)} is not FIELD=COLUMN, once each, with FIELD among {', '.join(FIELDS)}")
        columns[name] = column
    return check_joins(columns)


def check_keep(names: Iterable[str]) -> list[str]:
    distinct = list(dict.fromkeys(name.strip() for name in names))
    if len(distinct) > MOST_KEPT or not all(0 < len(name) <= 100 and name.isprintable() for name in distinct):
        raise ValueError(f"name up to {MOST_KEPT} columns, each with 1 to 100 characters")
    return distinct


def check_joins(columns: dict[str, str]) -> dict[str, str]:
    for name, most in (("sequence", 3), ("time", 2)):
        if columns.get(name, "").count("+") >= most:
            raise ValueError(f"{name} can join at most {most} columns")
    return columns


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def distinct_names(header: Sequence[str]) -> list[str]:
    """Trimmed names; the second `Account` becomes `Account.1`."""
    names: list[str] = []
    for name in (cell.strip() for cell in header):
        candidates = (name, *(f"{name}.{repeat}" for repeat in range(1, len(header) + 1)))
        names.append(next(candidate for candidate in candidates if candidate not in names))
    return names


def locate(names: Sequence[str], wanted: str) -> list[int] | None:
    """The indices that `A` or `A+B` stands for: by exact name, by name in any case and spacing, or by number."""
    if wanted in names:
        return [names.index(wanted)]
    folded, indices = [_folded(name) for name in names], []
    for part in (part.strip() for part in wanted.split("+")):
        if part in names:
            indices.append(names.index(part))
        elif _folded(part) and _folded(part) in folded:
            indices.append(folded.index(_folded(part)))
        elif part.isascii() and part.isdigit() and 1 <= int(part) <= len(names):
            indices.append(int(part) - 1)
        else:
            return None
    return indices


def matching_preset(names: Sequence[str], reading: Reading) -> str | None:
    if reading.preset or all(name in reading.columns for name in REQUIRED):
        return reading.preset
    return next((name for name, preset in PRESETS.items() if all(locate(names, c) for c in preset.values())), None)


def resolve(names: Sequence[str], reading: Reading, required: Sequence[str] = REQUIRED) -> dict[str, list[int]]:
    """The column indices of each field. Once all required fields are named, no other is guessed."""
    found, listing = {}, ", ".join(quote(name) for name in names[:40])
    for name, wanted in {**PRESETS.get(matching_preset(names, reading) or "", {}), **reading.columns}.items():
        indices = locate(names, wanted)
        if not indices:
            raise UsageError(
                f"there is no column {quote(wanted)} for {name}. The columns are {listing}. "
                f"Name one of them, or its number: --columns {name}=COLUMN"
            )
        found[name] = indices
    if all(name in found for name in required):
        return found
    for name in (name for name in FIELDS if name not in found):
        taken = {index for indices in found.values() for index in indices}
        guesses = (locate(names, usual) for usual in _USUAL_NAMES[name])
        if guess := next((guess for guess in guesses if guess and taken.isdisjoint(guess)), None):
            found[name] = guess
    if missing := [name for name in required if name not in found]:
        example = ",".join(f"{name}={describe(names, found[name]) if name in found else 'COLUMN'}" for name in required)
        raise UsageError(
            f"cannot tell which column is the {' or the '.join(missing)}. The columns are {listing}. "
            f"Name them, or give their numbers: --columns {shlex.quote(example)}"
        )
    return found


def describe(names: Sequence[str], indices: Sequence[int]) -> str:
    return "+".join(names[index] for index in indices)
