"""`ringwatch verdicts` and `ringwatch move-cases`."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Iterator

from monitor.alerts.cases import CaseFile
from monitor.commands.output import print_json
from monitor.desk import cases, moving, queue
from monitor.desk.base import LocalDesk
from monitor.desk.exports import write_labels
from monitor.desk.opening import check_driver, open_desk
from monitor.desk.postgres import SharedDesk
from monitor.engine.publisher import SHARING
from monitor.errors import FatalError, UsageError
from monitor.service.health import UnavailableError
from monitor.settings.load import load_settings
from monitor.settings.model import Settings
from monitor.store import notes
from monitor.store.database import Database, connect_current, exclusive, explained


@contextlib.contextmanager
def _explained(settings: Settings) -> Iterator[None]:
    check_driver(settings)
    try:
        with explained(settings.state_dir):
            yield
    except UnavailableError as error:
        raise FatalError(f"cannot use cases.database: {error}") from error


def verdicts(args: Namespace) -> None:
    settings = load_settings(args.config)
    with _explained(settings), open_desk(settings) as desk, desk.transaction(writing=False):
        write_labels(queue.judged(desk), sys.stdout)


def copy_shared_cases(settings: Settings, copy: Database) -> None:
    """Into a backup."""
    local, numbers = LocalDesk(copy), list[int]()
    with _explained(settings), open_desk(settings) as shared, shared.transaction(writing=False), local.transaction():
        moving.copy_mutes(shared, local)
        while numbers := moving.copy_some(shared, local, max(numbers, default=None), lambda copied: None):
            pass


def move_cases(args: Namespace) -> None:
    """Cases leave the store only once PostgreSQL has them, so it can be stopped at any time and run again."""
    settings, moved = load_settings(args.config), 0
    if not settings.cases.database:
        raise UsageError(f"{args.config}: set cases.database to the PostgreSQL that the cases should move to")
    with contextlib.ExitStack() as stack:
        stack.enter_context(_explained(settings))
        database = stack.enter_context(contextlib.closing(connect_current(settings.state_dir)))
        if not notes.number(database, SHARING, 0):  # a daemon that is running would go on filing here
            stack.enter_context(exclusive(settings.state_dir, "daemon"))
        local, shared = LocalDesk(database), stack.enter_context(open_desk(settings))
        assert isinstance(shared, SharedDesk)

        def note_filed(copied: list[CaseFile]) -> None:
            filed = {event.id: case.last_us for case in copied for event in case.events}
            shared.first_filing(list(filed), list(filed.values()))

        with shared.transaction():
            moving.copy_mutes(local, shared)
        while True:
            with shared.transaction():
                numbers = moving.copy_some(local, shared, None, note_filed)
            with local.transaction():
                cases.delete(local, numbers)
                local.rows("DELETE FROM mutes")
            if not numbers:
                break
            moved += len(numbers)
        shared.rows("VACUUM ANALYZE cases, case_tags")
    print_json({"moved": moved})
