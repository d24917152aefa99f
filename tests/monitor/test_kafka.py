"""The installed daemon against a real broker."""

import io
import json
import random
import shutil
import signal
import ssl
import subprocess
import time
from decimal import Decimal

import fastavro
import jsonschema
import pytest
from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

from tests.brokers import EXTERNAL, Broker
from tests.peers import Gate
from tests.support import RULE, cycles_by_ring, json_lines, payment, random_payments, ringwatch, scan, tool, triangle

own_broker = pytest.mark.skipif(bool(EXTERNAL), reason="needs a broker that the test starts and stops itself")
ALL_RINGS = RULE | {"max_rings": 1000}


def source(broker, topic, **more):
    return {"kind": "kafka", "bootstrap_servers": broker.address, "topic": topic, "group_id": topic, **more}


def spread(payments, partitions, seed=0):
    rng = random.Random(seed)
    return [(rng.randrange(partitions), payment) for payment in payments]


def test_the_alert_topic_gets_the_alerts_of_scan(broker, daemons, tmp_path):
    topic, alerts, payments = broker.topic(4), broker.topic(), random_payments(1, 3000)
    expected = scan(tmp_path, payments)
    broker.produce(topic, spread(payments, 4))
    daemon = daemons(source=source(broker, topic), sinks=[{"kind": "kafka", "topic": alerts}]).start()
    assert broker.consume(alerts, lambda values: len(values) >= len(expected)) == expected
    assert len(expected) > 100
    schema = json.loads(ringwatch("schema").stdout)
    for alert in expected[:50]:
        jsonschema.validate(alert, schema)
    daemon.stop()
    assert sum(broker.committed(topic, topic, 4)) == len(payments)
    assert all(set(line) >= {"time", "level", "message"} for line in json_lines(daemon.log))


def test_partitions_advance_together_on_a_backlog_and_an_idle_one_stalls_nothing(broker, daemons, tmp_path):
    """One partition is a hundred times denser than the other, and holds a transaction from years later."""
    topic, payments = broker.topic(3), random_payments(2, 30_000, accounts=60)
    messages = [(int(n % 100 == 0), it) for n, it in enumerate(payments)]
    messages.insert(5000, (1, payment("odd", "x", "y", 1_750_000_000)))
    broker.produce(topic, sorted(messages, key=lambda message: message[0]))
    expected = scan(tmp_path, payments)
    daemon = daemons(source=source(broker, topic), stream={"allowed_lateness": "5s"}).start()
    assert daemon.until_alerts(len(expected)) == expected
    daemon.until(lambda: daemon.metric("ringwatch_window_transactions") < 100)
    assert daemon.dead_letters() == []


def test_bad_messages_become_dead_letters_that_can_be_listed_and_replayed(broker, daemons):
    topic, start = broker.topic(), 1_700_000_000
    first, second, third = triangle(start=start + 500)
    bad = {
        "unreadable": b"\xff{not json",
        "oversized": json.dumps(first | {"memo": "x" * 3000}).encode(),
        "too_deep": b'{"memo":' + b"[" * 65 + b"]" * 65 + b"}",
        "missing_field": b'{"source": "a", "time": 1}',
        "bad_type": json.dumps(first | {"source": ["a"]}).encode(),
        "bad_time": json.dumps(first | {"time": "soon"}).encode(),
        "negative_amount": json.dumps(first | {"amount": -1}).encode(),
        "future": json.dumps(first | {"time": "2999-01-01"}).encode(),
        "late": json.dumps(first).encode(),
    }
    traffic = [payment(n, "p", "q", start + 520 + n) for n in range(10)]
    broker.produce(topic, [(0, value) for value in [second, third, third, *traffic, *bad.values()]] + [(0, None, b"k")])
    settings = source(broker, topic, max_message_size="2KB")
    daemon = daemons(source=settings, stream={"allowed_lateness": "5s"}).start()
    daemon.until(lambda: daemon.metric("ringwatch_rejects_total") == len(bad))
    letters = {letter["reason"]: letter for letter in daemon.dead_letters()}
    assert {reason: letter["offset"] for reason, letter in letters.items()} == dict(
        zip(bad, range(13, 22), strict=True)
    )
    assert all(letters[reason]["original"].encode() == bad[reason] for reason in list(bad)[1:])
    assert letters["unreadable"]["original_base64"] == "/3tub3QganNvbg=="
    assert all(daemon.metric("ringwatch_rejects_total", reason=reason) == 1 for reason in bad)
    assert [daemon.metric("ringwatch_skipped_total", reason=reason) for reason in ("duplicate", "tombstone")] == [1, 1]
    assert daemon.alerts == []

    daemon.stop()
    daemon.configure(stream={"allowed_lateness": "1h"})
    assert json.loads(ringwatch("dead-letters", "replay", "--config", daemon.config).stdout) == {"marked": len(bad)}
    [alert] = daemon.start().until_alerts(1)
    assert alert["trigger"]["id"] == first["id"]
    assert {letter["reason"] for letter in daemon.dead_letters()} == set(bad) - {"late"}


def test_a_backlog_of_almost_nothing_but_poison_still_drains(broker, daemons):
    topic, poison = broker.topic(2), [b"?"] * 40_000
    first, second, third = triangle()
    broker.produce(topic, [(0, it) for it in (first, *poison, third)] + [(1, it) for it in (*poison, second, *poison)])
    daemon = daemons(source=source(broker, topic)).start()
    daemon.until(lambda: daemon.metric("ringwatch_rejects_total") == 120_000)
    assert len(daemon.until_alerts(1)) == 1


def test_a_lost_state_folder_is_rebuilt_from_the_topic_without_alerting_again(broker, daemons, tmp_path):
    topic, payments = broker.topic(3), random_payments(3, 4000)
    expected, messages = scan(tmp_path, payments), spread(payments, 3)
    broker.produce(topic, messages[:2000])
    daemon = daemons(source=source(broker, topic), stream={"allowed_lateness": "1m"}).start()
    daemon.until(lambda: sum(broker.committed(topic, topic, 3)) == 2000)
    daemon.kill()
    before = daemon.alerts
    shutil.rmtree(daemon.state)
    (daemon.folder / "alerts.jsonl").unlink()
    broker.produce(topic, messages[2000:])
    assert before + daemon.start().until_alerts(len(expected) - len(before)) == expected
    assert "rebuilding the window" in daemon.log


def test_offsets_that_kafka_has_deleted_stop_the_daemon_until_told_to_skip(broker, daemons):
    topic = broker.topic()
    broker.produce(topic, [(0, it) for it in triangle()])
    daemon = daemons(source=source(broker, topic)).start()
    daemon.until_alerts(1)
    daemon.stop()
    broker.produce(topic, [(0, it) for it in triangle("x", 10) + triangle("y", 20)])
    broker.admin(lambda admin: admin.delete_records({TopicPartition(topic, 0): RecordsToDelete(6)}))
    assert "deleted offsets 3 to 5 of partition 0" in ringwatch("run", "--config", daemon.config, status=2).stderr
    daemon.configure(source=source(broker, topic, on_missing_offsets="skip"))
    assert daemon.start().until_alerts(2)[1]["trigger"]["source"] == "yc"
    assert daemon.metric("ringwatch_missing_messages_total") == 3


@own_broker
def test_kills_outages_disorder_repeats_and_poison_leave_exactly_the_cycles_of_a_clean_scan(
    broker, daemons, http_peer, tmp_path
):
    rng, topic, alert_topic, payments = random.Random(4), broker.topic(4), broker.topic(), random_payments(4, 11_000)
    expected = cycles_by_ring(scan(tmp_path, payments, "--max-rings", 1000))
    repeats, poison = rng.sample(payments, 300), [b"{", b"[]", b'{"source": 1}', b"\0\1"] * 10
    shuffled = sorted(payments + repeats, key=lambda it: it["time"] + rng.uniform(0, 90))
    for value in poison:
        shuffled.insert(rng.randrange(len(shuffled)), value)
    messages = spread(shuffled, 4)
    sinks = [{"kind": "file", "path": "alerts.jsonl"}, {"kind": "kafka", "topic": alert_topic}]
    daemon = daemons(
        source=source(broker, topic), rules=[ALL_RINGS], sinks=[*sinks, {"kind": "webhook", "url": http_peer.url}]
    )
    size = -(-len(messages) // 22)
    for turn in range(22):
        http_peer.down = 5 <= turn < 12
        daemon.launch()
        if turn % 5 != 4:  # otherwise it is killed while it starts
            daemon.until(lambda: daemon.metric("ringwatch_owned_partitions"))
        if turn == 10:
            # noida-db acknowledges writes that come after its shutdown snapshot and loses them, so none may come.
            daemon.process.send_signal(signal.SIGSTOP)
            time.sleep(0.5)
            broker.stop()
            daemon.process.send_signal(signal.SIGCONT)
            daemon.until(lambda: daemon.metric("ringwatch_component_up", component="kafka") == 0)
            assert daemon.get("/readyz")[0] == 503 and daemon.get("/livez")[0] == 200
            broker.start()
            daemon.until(lambda: daemon.metric("ringwatch_component_up", component="kafka") == 1)
        broker.produce(topic, messages[turn * size :][:size])
        time.sleep(rng.uniform(0, 1.5) if turn % 5 == 4 else rng.uniform(0, 0.15))
        daemon.kill()
    daemon.start().until(lambda: sum(broker.committed(topic, topic, 4)) == len(messages))
    daemon.stop()

    ids = [alert["id"] for alert in daemon.alerts]
    assert len(ids) == len(set(ids))
    assert cycles_by_ring(daemon.alerts) == expected
    delivered = broker.consume(alert_topic, lambda values: {value["id"] for value in values} >= set(ids))
    assert {value["id"]: value for value in delivered} == dict(zip(ids, daemon.alerts, strict=True))
    assert len(daemon.dead_letters()) == len(poison)
    assert (
        len({json.loads(body)["case"]["id"] for _, _, body in http_peer.requests})
        == daemon.start().api("cases")["total"]
    )


@pytest.mark.parametrize("mode", ["replicated", "sharded"])
def test_two_replicas_one_killed_midway_report_the_rings_of_one_process(mode, daemons, tmp_path):
    assets = ["EUR", "USD", "GBP", "CHF"]
    payments = random_payments(5, 6000, accounts=12, assets=assets)
    expected = set(cycles_by_ring(scan(tmp_path, payments, "--same-asset", "--max-rings", 1000)))
    keyed = [(assets.index(it["asset"]), it, it["asset"].encode()) for it in payments]
    messages = keyed if mode == "sharded" else spread(payments, 4)
    with Broker(tmp_path, "tansu") as broker:
        topic = broker.topic(4)
        settings = {"source": source(broker, topic, mode=mode), "rules": [ALL_RINGS | {"same_asset": True}]}
        first, second = (daemons(**settings, stream={"allowed_lateness": "20m"}).launch() for _ in range(2))

        def rings(*replicas):
            return set(cycles_by_ring([alert for replica in replicas for alert in replica.alerts]))

        first.until(
            lambda: [replica.metric("ringwatch_owned_partitions") for replica in (first, second)] == [2, 2], 200
        )
        for start in range(0, 2000, 500):
            broker.produce(topic, messages[start : start + 500])
        first.until(lambda: sum(broker.committed(topic, topic, 4)) == 2000)
        assert rings(first) and rings(second) and not rings(first) & rings(second)
        if mode == "sharded":
            assert first.metric("ringwatch_transactions_total") < 1200
        broker.produce(topic, messages[2000:2500])
        second.kill()
        for start in range(2500, 6000, 500):  # more than the window and the lateness together, before any takeover
            broker.produce(topic, messages[start : start + 500])
        first.until(lambda: sum(broker.committed(topic, topic, 4)) == 6000, 120)
        assert rings(first, second) == expected
        assert len(rings(first) & rings(second)) < len(rings(second)) / 2
        first.until(lambda: first.metric("ringwatch_window_transactions") < 1400)
        first.stop()


def test_every_compression_codec_in_and_out(broker, daemons):
    topic, codecs = broker.topic(), ["gzip", "snappy", "lz4", "zstd"]
    outputs = {codec: broker.topic() for codec in codecs}
    for number, codec in enumerate(codecs):
        broker.produce(topic, [(0, it) for it in triangle(codec, number * 10, memo="x" * 500)], compression_type=codec)
    sinks = [
        {"kind": "kafka", "topic": output, "compression": codec, "idempotent": True}
        for codec, output in outputs.items()
    ]
    daemons(source=source(broker, topic), sinks=sinks).start()
    for output in outputs.values():
        alerts = broker.consume(output, lambda values: len(values) == 4)
        assert [alert["trigger"]["target"] for alert in alerts] == [f"{codec}a" for codec in codecs]


def test_avro_waits_out_a_registry_outage_and_rejects_only_what_the_registry_denies(broker, daemons, http_peer):
    party = {"type": "record", "name": "Party", "fields": [{"name": "iban", "type": "string"}]}
    amount = {"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": 2}
    fields = {"payer": "Party", "payee": "Party", "amount": amount}
    schema = {"type": "record", "name": "Payment", "fields": [{"name": k, "type": v} for k, v in fields.items()]}
    http_peer.documents = {
        "/schemas/ids/7": {
            "schema": json.dumps(schema),
            "references": [{"name": "Party", "subject": "party", "version": 1}],
        },
        "/subjects/party/versions/1": {"schema": json.dumps(party)},
    }
    named, topic, messages = {}, broker.topic(), []
    fastavro.parse_schema(party, named)
    for payer, payee in ("ab", "ba"):
        stream, record = io.BytesIO(), {"payer": {"iban": payer}, "payee": {"iban": payee}, "amount": Decimal("10.50")}
        fastavro.schemaless_writer(stream, fastavro.parse_schema(schema, dict(named)), record)
        messages.append(b"\0\0\0\0\7" + stream.getvalue())
    columns = {"source": "payer.iban", "target": "payee.iban", "time": "$timestamp"}
    settings = source(broker, topic, format="avro", registry={"url": http_peer.url}, columns=columns)
    daemon = daemons(source=settings, rules=[RULE | {"ties": "sequence"}]).start()
    http_peer.down = True
    broker.produce(topic, [(0, value) for value in [*messages, b"\0\0\0\0\x08?", messages[0][:-1]]])
    daemon.until(lambda: "registry" in daemon.get("/readyz")[1])
    assert daemon.metric("ringwatch_rejects_total") == 0
    http_peer.down = False
    [alert] = daemon.until_alerts(1)
    assert (alert["rings"][0]["accounts"], alert["trigger"]["amount"]) == (["a", "b"], "10.50")
    assert alert["time"][:4] == time.strftime("%Y", time.gmtime())
    assert [letter["reason"] for letter in daemon.dead_letters()] == ["unknown_schema", "unreadable"]
    broker.produce(topic, [(0, messages[1])])
    daemon.until_alerts(2)
    assert [path for path, _, _ in http_peer.requests].count("/schemas/ids/7") == 1


@own_broker
@pytest.mark.parametrize(
    ("tls", "mechanism"), [("mutual", None), ("server", "PLAIN"), ("server", "SCRAM-SHA-256"), (None, "SCRAM-SHA-512")]
)
def test_tls_and_sasl_admit_the_right_credentials_only_and_no_secret_is_logged(tls, mechanism, daemons, tmp_path):
    certificate, key, secret = tmp_path / "cert.pem", tmp_path / "key.pem", tmp_path / "password"
    request = [
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=test",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
    ]
    subprocess.run([tool("openssl"), *request, "-out", certificate, "-keyout", key], check=True, capture_output=True)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificate)
    context.load_cert_chain(certificate, key)
    context.verify_mode = ssl.CERT_REQUIRED if tls == "mutual" else ssl.CERT_NONE
    secret.write_text("right-secret\n")
    with Gate(tls and context, mechanism and "right-secret") as gate, Broker(tmp_path, "tansu", gate.port) as broker:
        gate.broker_port, broker.address = broker.port, f"127.0.0.1:{gate.port}"
        guards, gate.tls, gate.password = (gate.tls, gate.password), None, None
        topic, alerts = broker.topic(), broker.topic()
        broker.produce(topic, [(0, it) for it in triangle()])
        gate.tls, gate.password = guards

        settings = source(broker, topic) | ({"tls": {"ca_file": certificate}} if tls else {})
        if mechanism:
            settings["sasl"] = {"mechanism": mechanism, "username": "ringwatch", "password": {"file": secret}}
        sinks = [{"kind": "kafka", "topic": alerts}]
        daemon = daemons(source=settings, sinks=sinks, log={"level": "debug"})
        daemon.launch({"RINGWATCH_SOURCE__SASL__PASSWORD": "wrong-secret"} if mechanism else {})
        daemon.until(lambda: "component is down" in daemon.log)
        assert daemon.get("/readyz")[0] == 503
        daemon.stop()
        if tls == "mutual":
            daemon.configure(
                source=settings | {"tls": {"ca_file": certificate, "cert_file": certificate, "key_file": key}}
            )
        daemon.start().until(lambda: daemon.metric("ringwatch_delivered_total") == 1)
        daemon.stop()
        assert "-secret" not in daemon.log
        gate.tls = gate.password = None
        assert broker.consume(alerts, len)[0]["rings"][0]["accounts"] == ["a", "b", "c"]
