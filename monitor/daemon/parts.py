"""Make the source and the sinks that the settings ask for."""

from monitor.service.health import Health
from monitor.service.metrics import Metrics
from monitor.settings import connections
from monitor.settings.connections import DemoSource, FileSink, FileSource, HttpSink, KafkaSink, KafkaSource
from monitor.settings.model import Settings
from monitor.sinks import http, kafka, local
from monitor.sinks.base import Sink
from monitor.sources.base import Source
from monitor.sources.demo import Demo
from monitor.sources.file.source import File
from monitor.sources.kafka.source import Kafka


def source_identity(settings: Settings) -> str:
    """What stored offsets refer to. Single and replicated mode hold the same window, so they share one."""
    source = settings.source
    if isinstance(source, KafkaSource):
        return f"the topic {source.topic}" + ", sharded" * (source.mode == "sharded")
    return f"the file {source.path.name}" if isinstance(source, FileSource) else f"the demo with seed {source.seed}"


def make_source(settings: Settings, metrics: Metrics, health: Health) -> Source:
    source = settings.source
    if isinstance(source, DemoSource):
        return Demo(source)
    if isinstance(source, FileSource):
        return File(source, settings.stream.max_future, metrics)
    return Kafka(source, settings.stream, settings.state_dir, metrics, health)


def make_sink(sink: connections.Sink, settings: Settings, page_url: str) -> Sink:
    if isinstance(sink, KafkaSink):
        return kafka.Kafka(sink, sink.connection(settings.source))
    if isinstance(sink, HttpSink):
        return http.Webhook(sink) if sink.kind == "webhook" else http.Alertmanager(sink, settings, page_url)
    return local.File(sink.path) if isinstance(sink, FileSink) else local.Stdout()
