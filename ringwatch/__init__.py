"""Find every cycle in timed transactions: in a table with `scan`, or as they come with `Monitor`."""

from monitor import __version__
from monitor.alerts.records import Alert, Case, Ring, Transaction
from monitor.library.arguments import ArgumentError
from monitor.library.live import Monitor
from monitor.library.reading import Reject
from monitor.library.result import ScanResult
from monitor.library.scan import scan

__all__ = [
    "Alert",
    "ArgumentError",
    "Case",
    "Monitor",
    "Reject",
    "Ring",
    "ScanResult",
    "Transaction",
    "__version__",
    "scan",
]
