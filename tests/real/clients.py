"""What the tests do to a cluster, through librdkafka: a client that shares no code with the daemon's."""

import json
import time
import uuid
from concurrent.futures import Future

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    ConsumerGroupTopicPartitions,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewTopic

from tests.real.kafka import Cluster
from tests.waiting import wait_for


class Kafka(Cluster):
    def options(self, **more):
        return {"bootstrap.servers": self.address, "log_level": 0} | {k.replace("_", "."): v for k, v in more.items()}

    def administer(self, use):
        """`use` makes one call of an admin client; returns its results. A client that has seen a broker go may be
        left with the wrong coordinator, so each attempt has a new one."""
        deadline = time.monotonic() + 60
        while True:
            admin = AdminClient(self.options(reconnect_backoff_max_ms=500))
            try:
                answer = use(admin)
                futures = answer.values() if isinstance(answer, dict) else [answer]
                return [it.result(20) if isinstance(it, Future) else it for it in futures]
            except (KafkaException, TimeoutError):
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.2)

    def topic(self, partitions=1, *, name=None, replicas=None, **config):
        """`replicas` lists, for each partition, the brokers that hold it; by default all do."""
        name, config = name or f"test-{uuid.uuid4().hex[:12]}", {k.replace("_", "."): v for k, v in config.items()}
        layout = {"replica_assignment": replicas} if replicas else {"replication_factor": self.size}
        count = len(replicas) if replicas else partitions
        self.administer(lambda admin: admin.create_topics([NewTopic(name, count, config=config, **layout)]))
        wait_for(lambda: sum(it.leader > 0 for it in self.partitions(name).values()) == count, "leaders")
        return name

    def topics(self):
        return self.administer(lambda admin: admin.list_topics(timeout=3))[0].topics

    def partitions(self, topic):
        return getattr(self.topics().get(topic), "partitions", {})

    def delete(self, topic):
        self.administer(lambda admin: admin.delete_topics([topic]))
        wait_for(lambda: topic not in self.topics(), "the topic to go")

    def commits(self, group):
        request = [ConsumerGroupTopicPartitions(group)]
        [found] = self.administer(lambda admin: admin.list_consumer_group_offsets(request, request_timeout=5))
        return {it.partition: it for it in found.topic_partitions}

    def committed(self, group):
        """The sum of the group's offsets."""
        return sum(max(it.offset, 0) for it in self.commits(group).values())

    def group(self, name):
        return self.administer(lambda admin: admin.describe_consumer_groups([name], request_timeout=5))[0]

    def producer(self, **options):
        return Producer(self.options(**{"enable_idempotence": True, "reconnect_backoff_max_ms": 500} | options))

    def produce(self, topic, messages, producer=None, **options):
        """Each message is a partition, a value, and optionally a key and headers. A dictionary is sent as JSON."""
        producer, errors = self.producer(**options) if producer is None else producer, []
        for partition, value, *more in messages:
            value = json.dumps(value).encode() if isinstance(value, dict) else value
            extra = dict(zip(("key", "headers"), more, strict=False))
            while len(producer) > 90_000:
                producer.poll(0.05)
            producer.produce(topic, value, partition=partition, on_delivery=lambda it, _: errors.append(it), **extra)
        assert not producer.flush(120) and not any(errors), next(filter(None, errors), "not sent in time")

    def until_in_sync(self):
        def in_sync():
            return all(
                len(it.isrs) == len(it.replicas) and it.leader > 0
                for topic in self.topics().values()
                for it in topic.partitions.values()
            )

        wait_for(in_sync, "all replicas to catch up", 120)

    def consume(self, topic, enough=None, decode=json.loads):
        """The values of all partitions: as soon as `enough(values)`, or else all that are there."""
        values, ended, deadline = [], set(), time.monotonic() + 120
        consumer = Consumer(self.options(group_id="reader", enable_auto_commit=False, enable_partition_eof=True))
        try:
            partitions = [TopicPartition(topic, it, OFFSET_BEGINNING) for it in self.partitions(topic)]
            consumer.assign(partitions)
            while not (enough(values) if enough else len(ended) == len(partitions)):
                assert time.monotonic() < deadline, f"only {len(values)} messages came"
                for message in consumer.consume(100_000, 0.2):
                    if not message.error():
                        values.append(decode(message.value()))
                    elif message.error().code() == KafkaError._PARTITION_EOF:
                        ended.add(message.partition())
        finally:
            consumer.close()
        return values
