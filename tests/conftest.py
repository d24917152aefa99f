import pytest

from tests.brokers import Broker
from tests.peers import HttpPeer
from tests.support import Daemon


@pytest.fixture
def daemons(tmp_path):
    """Makes daemons, and kills those that a test leaves running."""
    made = []

    def make(**settings):
        made.append(Daemon(tmp_path / f"daemon{len(made)}", **settings))
        return made[-1]

    yield make
    for daemon in made:
        daemon.kill()


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as running:
        yield running


@pytest.fixture
def http_peer():
    with HttpPeer() as peer:
        yield peer
