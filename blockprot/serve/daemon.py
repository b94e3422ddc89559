"""The life of a serving process: its log, its signals, and telling systemd that it is ready."""

import gc
import logging
import os
import queue
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from blockprot.serve.complaints import log
from blockprot.serve.parts import check
from blockprot.serve.server import Server
from blockprot.serve.settings import Settings
from blockprot.volume.volume import Volume

_SWITCH_SECONDS = 0.0005
"""How long background work may keep the interpreter from a client. The default is ten times this."""


def serve(path: Path, settings: Settings) -> None:
    """Serves until SIGTERM or SIGINT, and leaves the whole disk in the image."""
    check(settings)
    with running() as stops:
        with Volume.open(path) as volume, Server(volume, settings) as server:
            log.info("Serving %s at %s", path, " and ".join(server.urls))
            wait_for_stop(stops)
        log.info("Stopped.")


@contextmanager
def running() -> Iterator["queue.SimpleQueue[int]"]:
    """Logs to standard error, and queues the signals that mean stop. Only for the main thread."""
    stops: queue.SimpleQueue[int] = queue.SimpleQueue()
    handler, level, interval = logging.StreamHandler(), log.level, sys.getswitchinterval()
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    handler.setFormatter(logging.Formatter(stamp + "%(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    sys.setswitchinterval(_SWITCH_SECONDS)
    numbers = [signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    earlier = {number: signal.signal(number, lambda got, _: stops.put(got)) for number in numbers}
    try:
        yield stops
    finally:
        for number, action in earlier.items():
            signal.signal(number, action)
        sys.setswitchinterval(interval)
        log.setLevel(level)
        log.removeHandler(handler)


def wait_for_stop(stops: "queue.SimpleQueue[int]") -> None:
    gc.freeze()  # A collection then passes over all that was imported, and pauses clients for less.
    _notify("READY=1")
    while True:
        with suppress(queue.Empty):
            stops.get(timeout=1)  # A signal that lands on another thread does not wake this one.
            break
    _notify("STOPPING=1")
    log.info("Stopping.")


def _notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, suppress(OSError):
            manager.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)
