"""Notices when the machine itself stands still, as a VM does whenever it has used up its host's quota."""

import multiprocessing
import os
import time
from contextlib import contextmanager, suppress

NAP_S = 0.002


@contextmanager
def machine_pauses():
    """Yields a list, which on leaving holds the (start, end) of each pause by ``time.monotonic``."""
    context, pauses = multiprocessing.get_context("spawn"), []
    stop, found = context.Event(), context.SimpleQueue()
    watchers = [context.Process(target=_watch, args=(cpu, stop, found)) for cpu in os.sched_getaffinity(0)]
    for watcher in watchers:
        watcher.start()
    try:
        yield pauses
    finally:
        stop.set()
        pauses += sorted(pause for _ in watchers for pause in found.get())
        for watcher in watchers:
            watcher.join()


def running_time(start, end, pauses):
    """How much of a span lies outside the sorted pauses."""
    running = 0.0
    for first, last in pauses:
        if first < end and last > start:
            running, start = running + max(first - start, 0), last
    return running + max(end - start, 0)


def _watch(cpu, stop, found):
    """No ordinary process can delay a real-time one. Without the right to be one, nothing is reported."""
    pauses = []
    with suppress(PermissionError):
        os.sched_setaffinity(0, {cpu})
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        while not stop.is_set():
            due = time.monotonic() + NAP_S
            time.sleep(NAP_S)
            if (now := time.monotonic()) > due + NAP_S:
                pauses.append((due, now))
    found.put(pauses)
