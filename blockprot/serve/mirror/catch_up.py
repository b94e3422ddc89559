"""The primary's side of bringing a standby to one of its points, in one transaction, sending only what differs."""

from collections.abc import Callable

import numpy as np

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.digest import EMPTY
from blockprot.history.extents import END, Extents
from blockprot.history.manifest import Point
from blockprot.history.records import chunk_blocks
from blockprot.recovery.view import View
from blockprot.serve.mirror import coding
from blockprot.serve.mirror.link import Link
from blockprot.serve.mirror.messages import Ack, Ask, Begin, Commit, Offer, Ranges, Since, Standing, Want
from blockprot.serve.peer import ProtocolError
from blockprot.volume.volume import Volume


def catch_up(
    volume: Volume,
    link: Link,
    point: Point,
    number: int,
    *,
    following: bool,
    thorough: bool,
    sent: Callable[[int], None],
) -> None:
    """Returns once the point is durable on the standby, and proved there against its digest.

    ``thorough`` compares every block, rather than trusting the two histories to say where they differ.
    """
    link.send(Ask())
    standing, _ = link.expect(Standing)
    ours = {m.digest: m.id for m in volume.source.timeline().manifests if m.id <= point.id}
    latest, digest = standing.points[-1]
    shared = next(((theirs, ours[each]) for theirs, each in reversed(standing.points) if each in ours), None)
    view, base = volume.view(point), None

    exact = not thorough and (digest == EMPTY or digest in ours)
    if shared and not thorough and (digest != EMPTY or digest in ours):
        blocks = volume.written(shared[1], point)
        if shared[0] == latest:
            base = volume.view(shared[1])
        else:
            blocks |= _ask_ranges(link, shared[0])
    else:
        blocks = view.occupied(0, END) | _ask_ranges(link, None)
    blocks &= Extents([(0, -(-max(point.size, standing.size) // volume.block_size))])

    link.send(
        Begin(
            point.size,
            point.digest,
            point.name,
            diverged=not (following or digest in ours or digest == EMPTY),
        )
    )
    for lbas in blocks.chunks(chunk_blocks(volume.block_size)):
        sent(_send(link, view, base, lbas, compare=not exact))
    link.send(Commit(number))
    link.expect(Ack)


def _ask_ranges(link: Link, point: int | None) -> Extents:
    link.send(Since(point))
    return coding.decode_ranges(link.expect(Ranges)[1])


def _send(link: Link, view: View, base: View | None, lbas: kernels.Lbas, *, compare: bool) -> int:
    found = view.recover(lbas)
    if not found.ok.all():
        lost = Extents.of(lbas[~found.ok]).describe()
        raise DamageError(f"{lost} of {view.name} cannot be read; run 'blockprot check --repair'.")
    wanted = np.ones(len(lbas), bool)
    if compare:
        link.send(Offer(), lbas.tobytes() + coding.fingerprints(found.blocks).tobytes())
        wanted = np.frombuffer(link.expect(Want)[1], np.uint8) != 0
        if len(wanted) != len(lbas):
            raise ProtocolError("it answered an offer with the wrong length")
    if not wanted.any():
        return 0
    lbas, sums, blocks = lbas[wanted], found.sums[wanted], kernels.select(found.blocks, wanted)
    old = base.recover(lbas) if base else None
    known = old.ok & (old.sums != 0) if old else None
    link.send(*coding.encode(lbas, sums, blocks, known, old.blocks[known] if old else None))
    return len(lbas)
