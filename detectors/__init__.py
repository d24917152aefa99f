"""Exact cycle algorithms on compiled, parallel kernels. The names in `__all__` are public; the rest is private."""

from detectors._api import CircuitCounts, circuits, count_circuits, girth, has_circuit, paths, strong_components

__all__ = ["CircuitCounts", "circuits", "count_circuits", "girth", "has_circuit", "paths", "strong_components"]
