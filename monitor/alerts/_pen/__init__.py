"""Kernels that write the JSON of alerts."""
