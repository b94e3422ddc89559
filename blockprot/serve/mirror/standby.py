"""The standby: listens for its primary, decides whether to follow it, and can be promoted."""

import ssl
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from blockprot.errors import BlockprotError, DamageError, explain
from blockprot.history.digest import EMPTY
from blockprot.history.retention import Retention
from blockprot.serve.addresses import Address, check_exposure
from blockprot.serve.complaints import Complaints, log
from blockprot.serve.control import ControlServer
from blockprot.serve.jobs import prune_job
from blockprot.serve.listeners import Listener
from blockprot.serve.mirror.follower import Follower
from blockprot.serve.mirror.link import Link
from blockprot.serve.mirror.messages import PROTOCOL, Hello, Refusal, Welcome
from blockprot.serve.peer import Limits, Peer, ProtocolError
from blockprot.serve.schedule import Job, Schedule
from blockprot.serve.tls import server_context
from blockprot.serve.watch import Watch
from blockprot.storage.posix import POSIX
from blockprot.volume.create import check_vacant
from blockprot.volume.role import MirrorStatus, promoted, role_of
from blockprot.volume.state import Role, is_volume
from blockprot.volume.volume import Volume

_FLUSH_SECONDS = 1.0
_WATCH_SECONDS = 2.0
_LIMITS = Limits(clients=4)


@dataclass(frozen=True)
class StandbySettings:
    address: Address
    tls: Path | None = None
    insecure: bool = False
    every_s: float | None = None
    """Points of its own, beside those that the primary seals."""
    force: bool = False
    """Follow a primary that this volume is not known to be a mirror of."""
    retention: Retention | None = None


class Standby:
    """Listens from when it is made until it is closed. A missing volume is made when a primary first calls."""

    def __init__(self, path: Path, settings: StandbySettings, on_promotion: Callable[[], None]) -> None:
        check_exposure(settings.address, protected=settings.tls is not None, insecure=settings.insecure)
        self._path = path
        self._settings = settings
        self._force = settings.force
        self._on_promotion = on_promotion
        self._tls = server_context(settings.tls) if settings.tls else None
        self._volume: Volume | None = None
        self._session: tuple[Link, Follower, str] | None = None
        self._promoted = False
        self._complaints = Complaints()
        self._deciding = threading.Lock()
        self._following = threading.Lock()
        self._attached = ExitStack()
        try:
            if is_volume(POSIX, path):
                self._attach(Volume.open(path))
            else:
                check_vacant(POSIX, path, force=False)
            self.listener = Listener(
                settings.address, self._talk, _LIMITS, threading.Semaphore(_LIMITS.clients)
            )
        except BaseException:
            self._attached.close()
            raise

    def status(self) -> MirrorStatus:
        _, follower, peer = self._session or (None, None, "")
        return MirrorStatus(
            peer=peer,
            protocol=None,
            state="following" if follower else "waiting",
            lag_s=None,
            blocks=follower.blocks if follower else 0,
            bytes=None,
            batches=follower.batches if follower else 0,
            warning=None if follower else "No primary is connected.",
        )

    def promote(self) -> None:
        volume = self._volume
        assert volume
        with self._deciding:
            promoted(volume.ledger.state, self._path)  # A refusal leaves the link as it was.
            self._hang_up()
            with self._following:
                volume.flush()
                volume.ledger.commit(role=promoted(volume.ledger.state, self._path))
            self._promoted = True
        self._on_promotion()

    def close(self) -> None:
        self.listener.close()
        self._attached.close()

    def _attach(self, volume: Volume) -> Volume:
        # After a promotion a server is waiting for the volume, and can empty the journal itself.
        self._attached.callback(lambda: volume.close(drain=not self._promoted))
        self._volume, volume.replication = volume, self
        self._attached.callback(ControlServer(volume).close)
        schedule = self._attached.enter_context(closing(Schedule()))
        jobs = [
            Job("flush", _FLUSH_SECONDS, volume.flush),
            Job("health check", _WATCH_SECONDS, Watch(volume).look),
        ]
        if every_s := self._settings.every_s:
            jobs.append(Job("point", every_s, lambda: volume.writer.unsealed and volume.point()))
        if retention := self._settings.retention:
            jobs.append(prune_job(volume, retention, every_s, schedule.progress))
        schedule.start(jobs)
        return volume

    def _talk(self, peer: Peer) -> None:
        connection = peer.socket.dup()
        if self._tls:
            connection = self._tls.wrap_socket(connection, server_side=True)
        with closing(Link(connection, _LIMITS.handshake_s)) as link:
            hello, _ = link.expect(Hello)
            if not peer.admit():
                raise ProtocolError("too many primaries are connected")
            link.timeout_s = hello.timeout_s
            link.start_heartbeat()
            try:
                refusal = self._follow(link, hello, peer.name)
            except (ConnectionError, TimeoutError, ssl.SSLError, ProtocolError):
                raise
            except (BlockprotError, OSError) as error:
                reason = explain(error) if isinstance(error, OSError) else error
                refusal = Refusal(str(reason), damaged=isinstance(error, DamageError))
            self._complaints.warn(f"Refused {peer.name}: {refusal.reason}")
            link.send(refusal)
            with suppress(BlockprotError):
                while True:
                    link.receive()  # Hanging up with its messages unread could cost it ours.

    def _follow(self, link: Link, hello: Hello, peer: str) -> Refusal:
        with ExitStack() as session:
            with self._deciding:
                if hello.protocol != PROTOCOL:
                    return Refusal(f"It speaks mirror protocol {PROTOCOL}, and the primary {hello.protocol}.")
                volume = self._volume or self._attach(
                    Volume.create(self._path, hello.size, block_size=hello.block_size)
                )
                if refusal := self._objection(volume, hello):
                    return refusal
                self._hang_up()  # An earlier link from the same primary may not have timed out yet.
                session.enter_context(self._following)
                following = self._submit(volume, hello)
                follower = Follower(volume, link, hello.primary)
                self._session = link, follower, peer
                session.callback(setattr, self, "_session", None)
            log.info("Following %s, generation %d.", peer, hello.generation)
            link.send(Welcome(volume.writer.record_blocks, following))
            follower.run()
        raise EOFError

    def _objection(self, volume: Volume, hello: Hello) -> Refusal | None:
        state = volume.ledger.state
        role = role_of(state)
        if hello.block_size != volume.block_size:
            return Refusal(
                f"Its blocks are {volume.block_size:,} bytes, and the primary's {hello.block_size:,}."
            )
        related = hello.lineage == role.lineage
        if related and hello.generation < role.generation:
            return Refusal(
                f"Another primary has taken over, in generation {role.generation}.", role.generation
            )
        if self._force:
            return None
        if not related and (state.role or state.digest != EMPTY or volume.writer.unsealed):
            return Refusal(
                "It holds another disk. To replace that, keeping it as a point, run standby --force."
            )
        rival = not role.standby or role.primary not in (None, hello.primary)
        if related and hello.generation == role.generation and rival:
            return Refusal(
                "Two volumes are primary in one generation. To give this one up, run standby --force."
            )
        return None

    def _submit(self, volume: Volume, hello: Hello) -> bool:
        """Durably becomes this primary's standby. Returns whether it was already."""
        was = role_of(volume.ledger.state)
        related = was.lineage == hello.lineage
        same = related and was.standby and was.generation == hello.generation and was.primary == hello.primary
        role = Role(
            hello.lineage, hello.generation, True, hello.primary if same else None, related and was.seeded
        )
        if role != was:
            volume.ledger.commit(role=role)
        self._force = False
        return same

    def _hang_up(self) -> None:
        if session := self._session:
            session[0].drop()
