"""Accepting connections, each into a thread of its own, and dropping those that overstep the limits."""

import os
import select
import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from blockprot.errors import BlockprotError, BusyError, InputError
from blockprot.serve.addresses import Address
from blockprot.serve.complaints import Complaints, log
from blockprot.serve.peer import Limits, Peer, ProtocolError

Handler = Callable[[Peer], None]
"""Talks to one peer until it is done. ``EOFError``, ``OSError`` and ``ProtocolError`` just end the connection."""

_WATCH_SECONDS = 0.25
_PAUSE_SECONDS = 2.0
_GRACE_SECONDS = 0.5
_BACKLOG = 1024
_LONGEST_PATH = 107
_SEND_BUFFER = 1 << 20


class Listener:
    """Listens on a private Unix socket or a TCP address until it is closed.

    One that is ``held`` has its place, but shows no socket and takes no connection until ``open``.
    """

    def __init__(
        self,
        where: Path | Address,
        handler: Handler,
        limits: Limits,
        seats: threading.Semaphore,
        *,
        held: bool = False,
    ) -> None:
        self._file: Path | None
        self._socket, self._file = _bind_unix(where) if isinstance(where, Path) else (_bind_tcp(where), None)
        self._socket.setblocking(False)
        self.where = where if isinstance(where, Path) else Address(*self._socket.getsockname()[:2])
        """With the real port, if port 0 was asked for."""
        self._inode = self._file.lstat() if self._file else None
        self._handler = handler
        self._limits = limits
        self._seats = seats
        self._complaints = Complaints()
        self._peers: dict[Peer, threading.Thread] = {}
        self._dropped: set[Peer] = set()
        self._lock = threading.Lock()
        self._closing = False
        self._watched = self._lenient_until = time.monotonic()
        self._thread = threading.Thread(target=self._run, name="listener", daemon=True)
        if not held:
            self.open()

    def open(self) -> None:
        if self._file and isinstance(self.where, Path):
            self._file = self._file.rename(self.where)
        self._thread.start()

    @property
    def clients(self) -> int:
        return sum(peer.admitted for peer in self._peers.copy())

    def close(self) -> None:
        """Peers get a moment to hear that the server is stopping, and to leave by themselves."""
        self._closing = True
        with suppress(OSError):
            if self._file and self._inode and os.path.samestat(self._inode, self._file.lstat()):
                self._file.unlink()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        if self._thread.is_alive():
            self._thread.join()
        self._socket.close()
        threads, until = list(self._peers.copy().values()), time.monotonic() + _GRACE_SECONDS
        for thread in threads:
            thread.join(max(0.0, until - time.monotonic()))
        with self._lock:
            for peer in self._peers:
                peer.drop()
        for thread in threads:
            thread.join()

    def _run(self) -> None:
        waiting = select.poll()
        waiting.register(self._socket, select.POLLIN)
        while not self._closing:
            if waiting.poll(_WATCH_SECONDS * 1000) and not self._closing:
                try:
                    self._accept()
                except (BlockingIOError, ConnectionError):
                    pass
                except (OSError, RuntimeError) as error:  # out of descriptors or threads
                    self._complaints.warn(f"A connection to {self.where} could not be accepted: {error}")
                    time.sleep(_WATCH_SECONDS)
            self._enforce_limits()

    def _accept(self) -> None:
        connection, origin = self._socket.accept()
        if connection.family == socket.AF_UNIX:
            name = f"a client of {self.where}"
            # The default holds a fifth of a large reply, and every refill costs two context switches.
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
        else:
            name = str(Address(*origin[:2]))
            tune_tcp(connection)
        peer = Peer(connection, name, self._limits, self._seats)
        thread = threading.Thread(target=self._talk, args=(peer,), name="connection", daemon=True)
        with self._lock:
            thread.start()
            self._peers[peer] = thread

    def _enforce_limits(self) -> None:
        earlier, self._watched = self._watched, time.monotonic()
        if self._watched - earlier > _PAUSE_SECONDS:  # It was this process that stalled, and not its peers.
            self._lenient_until = self._watched + self._limits.stall_s
        with self._lock:
            peers = [peer for peer in self._peers if peer not in self._dropped]
            excess = [peer for peer in peers if not peer.admitted][: -self._limits.handshakes]
            for peer in peers:
                if peer in excess or (peer.overdue and self._watched >= self._lenient_until):
                    reason = "too many handshakes are under way" if peer in excess else "it stalled"
                    self._complaints.warn(f"Dropped {peer.name}: {reason}.")
                    self._dropped.add(peer)
                    peer.drop()

    def _talk(self, peer: Peer) -> None:
        try:
            self._handler(peer)
        except (ProtocolError, ssl.SSLError) as error:
            self._complaints.warn(f"Dropped {peer.name}: {error}.")
        except (EOFError, OSError):
            pass
        except Exception:
            log.exception("The connection of %s failed", peer.name)
        finally:
            with self._lock:
                self._peers.pop(peer, None)
                self._dropped.discard(peer)
                peer.close()


def tune_tcp(connection: socket.socket) -> None:
    """Sends at once, and notices within two minutes that the other host has vanished."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (
        (socket.TCP_NODELAY, 1),
        (socket.TCP_KEEPIDLE, 60),
        (socket.TCP_KEEPINTVL, 10),
        (socket.TCP_KEEPCNT, 6),
    ):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)


def _bind_tcp(address: Address) -> socket.socket:
    numeric = address.resolve()[0]
    family = socket.AF_INET6 if ":" in numeric.host else socket.AF_INET
    try:
        return socket.create_server((numeric.host, numeric.port), family=family, backlog=_BACKLOG)
    except OSError as error:
        raise BlockprotError(f"Cannot listen on {address}: {os.strerror(error.errno or 0)}.") from None


def _bind_unix(path: Path) -> tuple[socket.socket, Path]:
    """Listens under a hidden name beside the path, so that whoever later sees the socket can connect."""
    if len(os.fsencode(path)) > _LONGEST_PATH:
        raise InputError(f"{path} is too long for a socket; give --socket a path of under 108 bytes.")
    _check_vacant(path)
    directory = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    draft = Path(f"/proc/self/fd/{directory}/.blockprot-{os.urandom(6).hex()}")
    listener = socket.socket(socket.AF_UNIX)
    try:
        os.fchmod(listener.fileno(), 0o600)
        listener.bind(str(draft))
        listener.listen(_BACKLOG)
    except OSError as error:
        listener.close()
        draft.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        os.close(directory)
    return listener, path.with_name(draft.name)


def _check_vacant(path: Path) -> None:
    """Only a socket that a dead server left behind is ever replaced."""
    if not os.path.lexists(path):
        return
    if not path.is_socket():
        raise InputError(f"{path} already exists, and is not a socket; name another path.")
    with socket.socket(socket.AF_UNIX) as probe, suppress(ConnectionRefusedError):
        probe.setblocking(False)
        with suppress(BlockingIOError):
            probe.connect(str(path))
        raise BusyError(f"Another server is listening on {path}.")
