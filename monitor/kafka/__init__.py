"""Talking to Kafka, for the source, the sink and `feed`."""
