"""Puts requests in order of time, in bounded memory."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from blockprot.traces.requests import Requests

BATCH_REQUESTS = 1 << 17


def merged(streams: Sequence[Iterator[Requests]]) -> Iterator[Requests]:
    """Several files as one, by time. A file is read on only once the others have caught up with it."""
    if len(streams) == 1:
        yield from streams[0]
        return
    feeds = {i: batch.by_time() for i, stream in enumerate(streams) if (batch := next(stream, None))}
    while feeds:
        horizon = min(batch.time_ns[-1] for batch in feeds.values())
        due = []
        for i in [i for i, batch in feeds.items() if batch.time_ns[0] <= horizon]:
            count = int(np.searchsorted(feeds[i].time_ns, horizon, side="right"))
            due.append(feeds[i][:count])
            if rest := feeds[i][count:] or next(streams[i], None):
                feeds[i] = rest.by_time()
            else:
                del feeds[i]
        yield Requests.join(due).by_time()


def evenly(batches: Iterable[Requests]) -> Iterator[Requests]:
    """Batches of one size, so that no result depends on how the file was encoded or compressed."""
    held: list[Requests] = []
    count = 0
    for batch in batches:
        while count + len(batch) >= BATCH_REQUESTS:
            room = BATCH_REQUESTS - count
            yield Requests.join([*held, batch[:room]])
            held, count, batch = [], 0, batch[room:]
        held.append(batch)
        count += len(batch)
    if count:
        yield Requests.join(held)


def in_time_order(batches: Iterable[Requests]) -> Iterator[Requests]:
    """Holds one batch back, so a request finds its place if it is less than a batch late."""
    held = None
    for batch in batches:
        batch = batch.by_time()
        if held and batch.time_ns[0] < held.time_ns[-1]:
            both = Requests.join([held, batch]).by_time()
            held, batch = both[: len(held)], both[len(held) :]
        if held:
            yield held
        held = batch
    if held:
        yield held
