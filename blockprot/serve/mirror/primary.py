"""The primary: keeps a link to the standby, and holds clients back as far as the protocol demands."""

import errno
import socket
import ssl
import threading
import time
from contextlib import closing

from blockprot.errors import BlockprotError, BusyError, InputError
from blockprot.history.digest import EMPTY
from blockprot.layers import COUPLED, NEW, OLD
from blockprot.serve.complaints import Complaints, log
from blockprot.serve.listeners import tune_tcp
from blockprot.serve.mirror.catch_up import catch_up
from blockprot.serve.mirror.link import Link, RefusedError
from blockprot.serve.mirror.messages import PROTOCOL, Hello, Welcome
from blockprot.serve.mirror.outbox import Outbox
from blockprot.serve.mirror.settings import MirrorSettings
from blockprot.serve.mirror.stream import Stream
from blockprot.serve.peer import ProtocolError
from blockprot.volume.role import MirrorStatus, role_of, step_down
from blockprot.volume.volume import Volume

_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 2.0
_FIRST_TRY_SECONDS = 2.0
_LOOK_SECONDS = 0.1


class Primary:
    """Mirrors from when it is made until it is closed. Raises if the standby is there and refuses."""

    def __init__(
        self, volume: Volume, settings: MirrorSettings, tls: ssl.SSLContext | None, stopping: threading.Event
    ) -> None:
        _check_mode(volume)
        self._volume = volume
        self._settings = settings
        self._tls = tls
        self._stopping = stopping
        self._outbox = Outbox(settings.lag_bytes)
        self._link: Link | None = None
        self._state = "connecting"
        self._problem: str | None = None
        self._refusal: RefusedError | None = None
        self._thorough = False
        self._blocks_sent = self._bytes_sent = self._batches = 0
        self._complaints = Complaints()
        self._answered, self._finishing, self._abandoned = (threading.Event() for _ in range(3))
        with volume.writer.lock:
            volume.writer.watchers.append(self._outbox)
        volume.replication = self
        self._thread = threading.Thread(target=self._run, name="mirror", daemon=True)
        self._thread.start()
        self._answered.wait(_FIRST_TRY_SECONDS)
        if refusal := self._refusal:
            self._abandoned.set()
            self.close()
            raise BlockprotError(f"The standby at {settings.address} refuses: {refusal}")

    def after_write(self) -> None:
        outbox = self._outbox
        if self._settings.protocol == "sync":
            self._wait_for(outbox.number)
        if outbox.pending_bytes > outbox.limit_bytes:
            with outbox.changed:
                while (
                    outbox.holding
                    and outbox.pending_bytes > outbox.limit_bytes
                    and not self._stopping.is_set()
                ):
                    outbox.changed.wait(_LOOK_SECONDS)

    def after_flush(self) -> None:
        if self._settings.protocol == "sync":
            self._wait_for(self._outbox.add_flush())

    def status(self) -> MirrorStatus:
        link = self._link
        return MirrorStatus(
            peer=str(self._settings.address),
            protocol=self._settings.protocol,
            state=self._state,
            lag_s=self._outbox.lag_s,
            blocks=self._blocks_sent,
            bytes=self._bytes_sent + (link.bytes_sent if link else 0),
            batches=self._batches,
            warning=None if self._state == "in sync" else self._warning(),
        )

    def promote(self) -> None:
        raise BusyError(f"{self._volume.path} is being served, and is a primary already.")

    def close(self) -> None:
        """A standby that is keeping up first gets all that is left, so that a planned failover loses nothing."""
        self._finishing.set()
        self._outbox.ring()
        deadline = time.monotonic() + self._settings.timeout_s
        while self._thread.is_alive():
            if self._state != "in sync" and time.monotonic() > deadline:
                self._abandoned.set()
            if self._abandoned.is_set() and (link := self._link):
                link.drop()
            self._thread.join(_LOOK_SECONDS)
        with self._volume.writer.lock:
            self._volume.writer.watchers.remove(self._outbox)
        self._volume.replication = None
        self._outbox.close()
        if self._outbox.confirmed < self._outbox.number and not self._refusal:
            log.warning("The standby at %s lacks the latest writes.", self._settings.address)

    def _wait_for(self, number: int) -> None:
        outbox = self._outbox
        with outbox.changed:
            while outbox.confirmed < number:
                self._volume.check_primary()
                if self._settings.degrade and not outbox.streaming:
                    return
                if self._stopping.is_set() and not outbox.streaming:
                    raise OSError(errno.ESHUTDOWN, "The server is stopping")
                outbox.changed.wait(_LOOK_SECONDS)

    def _warning(self) -> str:
        blocks = self._settings.protocol == "sync" and not self._settings.degrade
        effect = "writes wait for it" if blocks else "DEGRADED: new writes are on this host alone"
        reason = f" ({self._problem})" if self._problem else ""
        return f"The standby at {self._settings.address} is {self._state}{reason}; {effect}."

    def _run(self) -> None:
        pause = _RETRY_SECONDS
        while not self._abandoned.is_set():
            last_try = self._finishing.is_set()
            try:
                self._session()
                return
            except Exception as error:
                pause = _RETRY_SECONDS if self._state == "in sync" else min(2 * pause, _LONGEST_RETRY_SECONDS)
                self._lose(error)
            if last_try or role_of(self._volume.ledger.state).standby:
                return
            self._finishing.wait(pause)

    def _lose(self, error: Exception) -> None:
        self._state = "disconnected"
        self._problem = str(error).rstrip(".") or "it hung up"
        try:
            if isinstance(error, RefusedError):
                self._thorough |= error.refusal.damaged
                if not self._answered.is_set():
                    self._refusal = error
                if error.refusal.generation is not None:
                    step_down(self._volume.ledger, error.refusal.generation)
                    log.error("Another volume has been promoted, so this one takes no more writes.")
            elif not isinstance(error, OSError | EOFError | BlockprotError):
                log.error("The mirror failed", exc_info=error)
        finally:
            self._outbox.reset(collecting=False)
            self._answered.set()
        if not self._refusal:
            self._complaints.warn(self._warning())

    def _session(self) -> None:
        with closing(self._connect()) as link:
            self._link = link
            try:
                welcome = self._greet(link)
                self._state, self._problem = "catching up", None
                self._answered.set()
                if self._settings.protocol == "batch":
                    self._send_batches(link, welcome)
                else:
                    self._converge(link, welcome)
                    self._arrive()
                    stream = Stream(link, self._outbox, self._volume.block_size, welcome, self._count)
                    stream.run(self._finishing, awaited=self._settings.protocol == "sync")
            except (BrokenPipeError, ConnectionResetError):
                while link.poll():  # The standby may have said why before it hung up.
                    pass
                raise
            finally:
                self._link = None
                self._bytes_sent += link.bytes_sent

    def _connect(self) -> Link:
        address, timeout_s = self._settings.address, self._settings.timeout_s
        connection = socket.create_connection((address.host, address.port), timeout_s)
        tune_tcp(connection)
        if self._tls:
            connection = self._tls.wrap_socket(connection, server_hostname=address.host)
        return Link(connection, timeout_s, self._settings.bytes_per_second)

    def _greet(self, link: Link) -> Welcome:
        state = self._volume.ledger.state
        role, unit = role_of(state), self._volume.block_size
        link.send(
            Hello(PROTOCOL, role.lineage, role.generation, state.config.id, state.size, unit, link.timeout_s)
        )
        link.start_heartbeat()
        return link.expect(Welcome)[0]

    def _converge(self, link: Link, welcome: Welcome) -> None:
        """Catches up until the writes made meanwhile fit within the lag."""
        following, holding = welcome.following, False
        while True:
            began = time.monotonic()
            self._catch_up(link, following=following, holding=holding)
            if self._outbox.start_streaming():
                return
            # Busy writers could outrun every round, so once rounds are short they wait for the last.
            following, holding = True, time.monotonic() - began < self._settings.timeout_s

    def _catch_up(self, link: Link, *, following: bool, holding: bool = False) -> None:
        volume = self._volume
        with volume.exclusively():
            point = volume.mark() if volume.writer.unsealed else volume.writer.next_point - 1
            number = self._outbox.reset(collecting=self._settings.protocol != "batch", holding=holding)
        catch_up(
            volume,
            link,
            volume.wait_for(point),
            number,
            following=following,
            thorough=self._thorough,
            sent=self._count,
        )
        self._thorough = False
        self._batches += 1
        self._outbox.confirm(number)

    def _count(self, blocks: int) -> None:
        self._blocks_sent += blocks

    def _arrive(self) -> None:
        self._state = "in sync"
        log.info("The standby at %s is in sync.", self._settings.address)

    def _send_batches(self, link: Link, welcome: Welcome) -> None:
        due = time.monotonic() + self._settings.interval_s
        self._catch_up(link, following=welcome.following)
        self._arrive()
        while True:
            while not (last := self._finishing.is_set()) and (left := due - time.monotonic()) > 0:
                if link.poll():
                    raise ProtocolError("it spoke out of turn")
                link.wait(self._outbox.bell, most_s=left)
            due = max(due + self._settings.interval_s, time.monotonic())
            if self._outbox.confirmed < self._outbox.number:
                self._catch_up(link, following=True)
            if last:
                return


def _check_mode(volume: Volume) -> None:
    """Catching up reads a point while clients go on writing, so the mode must be able to recover one."""
    keeps = volume.catalogue.layer.keeps
    if keeps in (OLD, COUPLED):
        return
    if keeps != NEW or not any(m.full is not None or m.digest == EMPTY for m in volume.catalogue.manifests()):
        advice = "take a full backup first" if keeps == NEW else "use a mode that keeps history"
        raise InputError(f"A volume in {volume.mode} mode cannot be mirrored as it is; {advice}.")
