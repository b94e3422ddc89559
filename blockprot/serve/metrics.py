"""The Prometheus endpoint."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from blockprot.errors import MissingExtraError
from blockprot.serve.peer import Peer, ProtocolError

try:
    from prometheus_client import CollectorRegistry, generate_latest
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.registry import Collector
except ImportError:
    raise MissingExtraError("--metrics", "metrics") from None

if TYPE_CHECKING:
    from blockprot.serve.server import Server

_LONGEST_REQUEST = 8192

_FROM_STATUS = {
    "size_bytes": ("size", "The size of the disk"),
    "journal_fill_ratio": ("journal_fill", "How full the journal is"),
    "last_point": ("latest_point", "The newest point that is durable in the repository"),
    "last_point_age_seconds": ("latest_point_age_s", "The age of that point"),
    "waiting_points": ("waiting_points", "Points that are sealed but not yet in the repository"),
    "lag_seconds": ("lag_s", "How long the oldest of those has waited"),
    "staged_bytes": ("staged_bytes", "History that waits in the volume"),
    "free_bytes": ("free_bytes", "Free space under the volume"),
    "repository_free_bytes": ("repository_free_bytes", "Free space under the repository"),
    "damaged": ("damaged", "1 if damage beyond healing was found"),
    "read_bytes_total": ("bytes_read", "Read from the live disk"),
    "written_bytes_total": ("bytes_written", "Written to the live disk"),
    "healed_blocks_total": ("healed_blocks", "Damaged blocks that were read from history instead"),
}


class Metrics(Collector):
    def __init__(self, server: "Server") -> None:
        self._server = server
        self._registry = CollectorRegistry()
        self._registry.register(self)

    def collect(self) -> Iterator[Metric]:
        server = self._server
        status = server.volume.status()
        rows = [(name, getattr(status, field), text) for name, (field, text) in _FROM_STATUS.items()]
        rows += [
            ("warnings", len(status.warnings), "How many warnings 'blockprot status' shows"),
            ("clients", server.clients, "Connections that have a disk open"),
            ("failed_requests_total", server.exports.failed_requests, "Requests that were answered an error"),
        ]
        if mirror := status.mirror:
            rows += [
                ("mirror_in_sync", mirror.state == "in sync", "1 while the standby is following"),
                ("mirror_lag_seconds", mirror.lag_s, "The age of the oldest change that the standby lacks"),
                ("mirror_sent_bytes_total", mirror.bytes, "Sent to the standby"),
            ]
        for name, value, text in rows:
            if value is not None:
                family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                yield family(f"blockprot_{name}", text, value=value)
        failures = CounterMetricFamily("blockprot_failed_jobs", "Scheduled work that failed", labels=["task"])
        for name, count in dict(server.schedule.failures).items():
            failures.add_metric([name], count)
        yield failures

    def answer(self, peer: Peer) -> None:
        """Answers one HTTP request, within the limits of a handshake."""
        if self._server.tls:
            peer.start_tls(self._server.tls)
        request, filled = bytearray(_LONGEST_REQUEST), 0
        while not re.search(rb"\n\r?\n", request):
            if filled == len(request):
                raise ProtocolError("its HTTP request is too long")
            filled += peer.receive_into(memoryview(request)[filled:], 1)
        found = re.match(rb"GET /(metrics)?[ ?]", request)
        body = generate_latest(self._registry) if found else b"The metrics are at /metrics.\n"
        head = (
            f"HTTP/1.1 {'200 OK' if found else '404 Not Found'}\r\nConnection: close\r\n"
            f"Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {len(body)}\r\n\r\n"
        )
        peer.send([head.encode(), body])
