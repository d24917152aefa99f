"""The Kafka source. `source.py` puts the parts together."""
