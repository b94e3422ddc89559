"""Block traces: read in batches of requests, and measured as a workload."""

from pathlib import Path

from blockprot.traces.measure import profile_trace
from blockprot.traces.options import TraceOptions
from blockprot.traces.reader import Trace, open_trace
from blockprot.traces.requests import Op, Requests

__all__ = ["Op", "Requests", "Trace", "TraceOptions", "demo_trace", "open_trace", "profile_trace"]


def demo_trace() -> Path:
    """The bundled trace: twelve minutes of PostgreSQL under pgbench, on ext4 on a 1 GiB disk."""
    return Path(__file__).with_name("pgbench-ext4.iolog.gz")
