import pytest

from tests.peers import HttpPeer, Registry
from tests.real.clients import Kafka
from tests.real.postgres import Postgres, postgres_programs
from tests.support import Daemon, need, need_jars, tool, unpack_release_1_0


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


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """One Apache Kafka broker for all tests that leave it running. It creates any topic that a client lets it."""
    need_jars("kafka")
    with Kafka(tmp_path_factory.mktemp("kafka"), properties={"log.cleaner.backoff.ms": 200}) as running:
        yield running


@pytest.fixture(scope="session")
def release_1_0(tmp_path_factory):
    """The command of release 1.0, from the repository's history."""
    tool("git")
    return need(unpack_release_1_0(tmp_path_factory.mktemp("release-1.0")), "the repository's history")


@pytest.fixture(scope="session")
def postgres():
    need(postgres_programs(), "PostgreSQL")
    with Postgres() as running:
        yield running


@pytest.fixture
def http_peer():
    with HttpPeer() as peer:
        yield peer


@pytest.fixture
def registry():
    with Registry() as peer:
        yield peer
