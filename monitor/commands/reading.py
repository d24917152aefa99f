"""Read the file of transactions that a command's arguments name."""

from argparse import Namespace

from monitor.errors import UsageError
from monitor.inputs.files import TransactionFile, naming, read_transactions
from monitor.inputs.mapping import Reading
from monitor.inputs.table import PARTITION_BITS, Reject
from monitor.inputs.text import read_bytes


def skipped_rows(rejects: list[Reject]) -> list[str]:
    by_reason: dict[str, list[Reject]] = {}
    for reject in rejects:
        by_reason.setdefault(reject.reason, []).append(reject)
    return [
        f"skipped {len(same):,} ({reason}), first on line {same[0].position >> PARTITION_BITS}: {same[0].detail}"
        for reason, same in by_reason.items()
    ]


def read_file(args: Namespace) -> TransactionFile:
    options = ("columns", "preset", "time_unit", "time_zone", "date_order", "decimal_mark", "encoding")
    with naming(args.file):
        file = read_transactions(read_bytes(args.file), Reading(**{name: getattr(args, name) for name in options}))
        if not file.table.num_rows:
            raise UsageError("; ".join(["no row is usable", *skipped_rows(file.rejects)]))
    return file
