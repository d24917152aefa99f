"""Read the file of transactions that a command's arguments name."""

from argparse import Namespace

from monitor.inputs.files import TransactionFile, naming, read_transactions
from monitor.inputs.mapping import Reading
from monitor.inputs.text import read_bytes


def given_reading(args: Namespace) -> Reading:
    options = ("columns", "preset", "time_unit", "time_zone", "date_order", "decimal_mark", "encoding", "keep")
    return Reading(**{name: getattr(args, name) for name in options})


def read_file(args: Namespace, extras: dict[str, str] | None = None) -> TransactionFile:
    with naming(args.file):
        file = read_transactions(read_bytes(args.file), given_reading(args), extras)
        file.check_usable()
    return file
