"""`ringwatch check-config`, `schema` and `dead-letters`."""

import base64
import contextlib
import json
from argparse import Namespace

from monitor.alerts.schema import json_schema
from monitor.commands.output import print_json
from monitor.errors import note
from monitor.inputs.table import split_position
from monitor.settings.load import load_settings
from monitor.store import letters
from monitor.store.database import connect, explained
from monitor.units import SECOND, format_duration, format_time


def check_config(args: Namespace) -> None:
    settings = load_settings(args.config)
    for named in settings.rules:
        rule = named.rule
        lengths = f"{rule.min_length} to {rule.max_length} transactions"
        note(f"rule {named.name}: {rule.kind}, within {format_duration(rule.window_us)}, {lengths}")
    note(f"source: {settings.source.kind}; sinks: {', '.join(sink.label for sink in settings.sinks) or 'none'}")
    print_json({"valid": True})


def schema(args: Namespace) -> None:
    print(json.dumps(json_schema(), indent=2))


def dead_letters(args: Namespace) -> None:
    settings = load_settings(args.config)
    with explained(settings.state_dir), contextlib.closing(connect(settings.state_dir)) as database:
        if args.action == "replay":
            print_json({"marked": letters.mark_for_replay(database, args.reason, args.id)})
            note("the daemon reads them again by its present settings; any that fail again return to the list")
            return
        for number, received_at, waiting, letter in letters.select(database, args.reason, args.id):
            offset, partition = split_position(letter.position)
            try:
                original = {"original": letter.original.decode()}
            except UnicodeDecodeError:
                original = {"original_base64": base64.b64encode(letter.original).decode()}
            print_json(
                {"id": number, "reason": letter.reason, "detail": letter.detail}
                | ({"partition": partition, "offset": offset} if settings.source.kind == "kafka" else {"line": offset})
                | {"received_at": format_time(int(received_at) * SECOND), "replay_pending": waiting, **original}
            )
