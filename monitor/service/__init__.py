"""The daemon: its pipeline, health and metrics."""
