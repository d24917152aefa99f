"""The desk that the settings name."""

import contextlib
from collections.abc import Iterator

from monitor.desk.base import Desk, LocalDesk
from monitor.desk.postgres import parameters, shared_desk
from monitor.errors import UsageError
from monitor.settings.model import Settings
from monitor.store.database import connect_current


def check_driver(settings: Settings) -> None:
    """Without connecting."""
    try:
        if settings.cases.database:
            parameters(settings.cases.database.get_secret_value())
    except UsageError as error:
        raise UsageError(f"cases.database: {error}") from None


@contextlib.contextmanager
def open_desk(settings: Settings) -> Iterator[Desk]:
    if address := settings.cases.database:
        with shared_desk(address.get_secret_value()) as desk:
            yield desk
    else:
        with contextlib.closing(connect_current(settings.state_dir)) as database:
            yield LocalDesk(database)
