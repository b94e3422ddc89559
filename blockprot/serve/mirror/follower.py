"""The standby's side of one link: it carries out what the primary sends, in order."""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from blockprot.errors import InputError
from blockprot.history.extents import END
from blockprot.history.naming import resolve
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Blocks, Lbas
from blockprot.layers import COUPLED, OLD
from blockprot.progress import silent
from blockprot.recovery.full import store_full
from blockprot.serve.complaints import log
from blockprot.serve.mirror import coding
from blockprot.serve.mirror import messages as wire
from blockprot.serve.mirror.link import Link
from blockprot.serve.peer import ProtocolError
from blockprot.volume import transaction
from blockprot.volume.role import role_of
from blockprot.volume.volume import Volume

_POINTS_OFFERED = 4096


class Follower:
    def __init__(self, volume: Volume, link: Link, primary: str) -> None:
        self._volume = volume
        self._link = link
        self._primary = primary
        self._committed = 0
        self.blocks = 0
        self.batches = 0

    def run(self) -> None:
        """Until the link is lost."""
        volume, link = self._volume, self._link
        while True:
            message, payload = link.receive()
            match message:
                case wire.Ask():
                    link.send(self._standing())
                case wire.Since(point):
                    blocks = volume.occupied(0, END) if point is None else volume.written_since(point)
                    link.send(wire.Ranges(), coding.encode_ranges(blocks))
                case wire.Begin():
                    link.send(wire.Ack(self._transact(message)))
                case wire.Change(number=number):
                    with volume.writer.lock:
                        lbas, new = self._decode(message, payload, volume.size)
                        volume.writer.write(lbas, new, new.nbytes)
                    link.send(wire.Ack(number))
                case wire.Flush(number):
                    volume.flush()
                    link.send(wire.Ack(number))
                case wire.Seal(number, name, size):
                    self._seal(name, size)
                    link.send(wire.Ack(number))
                case _:
                    raise ProtocolError("it spoke out of turn")

    def _standing(self) -> wire.Standing:
        """Seals first, so that whatever the catch-up overwrites stays in history."""
        volume = self._volume
        volume.wait_for(volume.mark() if volume.writer.unsealed else volume.writer.next_point - 1)
        return wire.Standing(
            [(m.id, m.digest) for m in volume.catalogue.manifests()[-_POINTS_OFFERED:]], volume.size
        )

    def _seal(self, name: str | None, size: int) -> None:
        volume = self._volume
        with volume.exclusively():
            if size == volume.size:
                volume.mark(self._if_free(name))
            else:
                # The primary has already sent the zeros that shrinking writes.
                transaction.stage(volume, (), size, seal=True, name=self._if_free(name), digest=None)
                transaction.apply(volume, silent)

    def _transact(self, begin: wire.Begin) -> int:
        volume = self._volume
        if begin.diverged:
            self._keep_diverged()
        size, seal = begin.size or volume.size, begin.digest is not None
        with volume.exclusively():
            content = self._content(max(size, volume.size))
            transaction.stage(
                volume, content, size, seal=seal, name=self._if_free(begin.name), digest=begin.digest
            )
            role = role_of(volume.ledger.state)
            if seal and (role.primary, role.seeded) != (self._primary, True):
                try:
                    volume.ledger.commit(role=replace(role, primary=self._primary, seeded=True))
                except BaseException as error:
                    # The change is committed, and the next open would apply it over any later write.
                    volume.ledger.health.stop(error)
                    raise
            transaction.apply(volume, silent)
        self.batches += seal
        return self._committed

    def _content(self, size: int) -> Iterator[tuple[Lbas, Blocks]]:
        done = -1
        while True:
            message, payload = self._link.receive()
            match message:
                case wire.Offer():
                    self._link.send(wire.Want(), self._compare(payload, size))
                case wire.Change():
                    lbas, blocks = self._decode(message, payload, size)
                    if (np.diff(lbas, prepend=done) <= 0).any():
                        raise ProtocolError("it sent a transaction out of order")
                    done = int(lbas[-1])
                    yield lbas, blocks
                case wire.Commit(number):
                    self._committed = number
                    return
                case _:
                    raise ProtocolError("it spoke out of turn")

    def _compare(self, offer: bytes, size: int) -> bytes:
        count, rest = divmod(len(offer), 8 + coding.FINGERPRINT_BYTES)
        lbas = np.frombuffer(offer, np.int64, count).copy()
        block_size = self._volume.block_size
        if (
            rest
            or not 0 < count <= chunk_blocks(block_size)
            or lbas.min() < 0
            or lbas.max() >= -(-size // block_size)
        ):
            raise ProtocolError("it sent a malformed offer")
        blocks, _, ok = self._volume.reader.attempt(lbas)
        theirs = np.frombuffer(offer, np.uint8, offset=8 * count).reshape(count, -1)
        differs: np.ndarray = (coding.fingerprints(blocks) != theirs).any(axis=1) | ~ok
        return differs.tobytes()

    def _decode(self, change: wire.Change, payload: bytes, size: int) -> tuple[Lbas, Blocks]:
        volume = self._volume
        found = coding.decode(
            change, payload, volume.block_size, -(-size // volume.block_size), volume.read_blocks
        )
        self.blocks += change.blocks
        return found

    def _keep_diverged(self) -> None:
        """Pins the writes that the new primary never got, so that no retention rule drops them."""
        volume, catalogue = self._volume, self._volume.catalogue
        with volume.ledger.health.guarding(), catalogue.maintenance():
            last = resolve(catalogue.manifests(), "latest")
            if catalogue.layer.keeps not in (OLD, COUPLED) and last.full is None:
                last = store_full(volume.view(last.id), catalogue, silent)
            name = last.name or self._if_free(f"diverged-{role_of(volume.ledger.state).generation}")
            catalogue.revise(replace(last, name=name, pinned=True))
        log.warning(
            "This disk had writes that the primary lacks. They are kept as point %d (%s).", last.id, name
        )

    def _if_free(self, name: str | None) -> str | None:
        try:
            self._volume.check_unused(name)
        except InputError:
            return None
        return name
