"""PostgreSQL with logical decoding, and Kafka Connect running Debezium, on loopback."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from tests.real import java
from tests.waiting import free_port, wait_for


def postgres_programs():
    """Debian keeps the server's programs off the PATH."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return found and Path(found).resolve().parent


class Postgres:
    def __init__(self):
        self.port, self._programs = free_port(), postgres_programs()
        self._user = {"user": "nobody", "cwd": "/"} if os.geteuid() == 0 else {}  # it refuses to run as root

    def __enter__(self):
        self._folder = tempfile.mkdtemp()  # pytest's folders are closed to other users
        if self._user:
            shutil.chown(self._folder, self._user["user"])
        data = "-D", self._folder
        initdb = self._programs / "initdb", *data, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "-N"
        subprocess.run(initdb, check=True, capture_output=True, **self._user)
        options = f"port={self.port}", "listen_addresses=127.0.0.1", "unix_socket_directories=", "wal_level=logical"
        self._process = subprocess.Popen(
            [self._programs / "postgres", *data, *(f"--{option}" for option in (*options, "fsync=off"))],
            stderr=subprocess.DEVNULL,
            preexec_fn=java.die_with_parent,
            **self._user,
        )
        wait_for(lambda: not self._psql("SELECT 1").returncode, "PostgreSQL")
        return self

    def __exit__(self, *_):
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()
        shutil.rmtree(self._folder)

    def _psql(self, script):
        where = "-h", "127.0.0.1", "-p", str(self.port), "-U", "postgres"
        command = self._programs / "psql", *where, "-XAtq", "-v", "ON_ERROR_STOP=1"
        return subprocess.run(command, input=script, capture_output=True, text=True)

    def run(self, script):
        result = self._psql(script)
        assert not result.returncode, result.stderr
        return result.stdout


class Connect:
    """One worker. `connectors` maps each one's name, which is also its topics' prefix, to its own options."""

    def __init__(self, folder, kafka, postgres, connectors):
        self.log, self._files = folder / "connect.log", [folder / "worker.properties"]
        converter = "org.apache.kafka.connect.json.JsonConverter"
        worker = {
            "bootstrap.servers": kafka.address,
            "listeners": f"http://127.0.0.1:{free_port()}",
            "key.converter": converter,
            "value.converter": converter,
            "offset.storage.file.filename": folder / "offsets",
            "plugin.discovery": "service_load",
        }
        java.write_properties(self._files[0], worker)
        for name, options in connectors.items():
            config = {
                "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
                "plugin.name": "pgoutput",
                "database.hostname": "127.0.0.1",
                "database.port": str(postgres.port),
                "database.user": "postgres",
                "database.dbname": "postgres",
                "value.converter": converter,  # or its options here would be ignored
                **dict.fromkeys(("topic.prefix", "slot.name", "publication.name"), name),
                **options,
            }
            self._files.append(folder / f"{name}.json")
            self._files[-1].write_text(json.dumps({"name": name, "config": config}))

    def __enter__(self):
        main = "org.apache.kafka.connect.cli.ConnectStandalone"
        self._process = java.launch(self.log, main, *self._files, jars=("debezium", "avro"))
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def until_streaming(self):
        def streaming():
            log = self.log.read_text()
            assert self._process.poll() is None and " ERROR " not in log, log[-4000:]
            return log.count("Processing messages") >= len(self._files) - 1

        wait_for(streaming, lambda: f"Debezium; its log ends:\n{self.log.read_text()[-3000:]}", 240)
