"""The control socket, through which commands reach a volume that is being served.

A command calls an ``Operation``. If a server holds the volume, the operation runs there; otherwise the volume
is opened here. Messages are lines of JSON: one request, any number of progress reports, and one outcome.
"""

import importlib
import inspect
import logging
import os
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, get_type_hints

import msgspec

from blockprot import errors
from blockprot.errors import BlockprotError, BusyError, InputError
from blockprot.volume.state import CONTROL
from blockprot.volume.volume import Volume

P = ParamSpec("P")
R = TypeVar("R")

log = logging.getLogger("blockprot")

_LONGEST_REQUEST = 1 << 20
_REQUEST_SECONDS = 10
_REPORT_SECONDS = 0.1


class Operation(Generic[P, R]):
    """A function of an open volume, with arguments and a result that JSON can carry.

    An argument named ``progress`` is relayed. Paths must be absolute, since the server has its own directory.
    """

    def __init__(self, function: Callable[Concatenate[Volume, P], R], *, writes: bool) -> None:
        self.function = function
        self._writes = writes

    def __call__(self, path: Path, /, *args: P.args, **kwargs: P.kwargs) -> R:
        if connection := connect(path):
            arguments = inspect.signature(self.function).bind(None, *args, **kwargs).arguments
            with connection:
                return self._ask(connection, dict(list(arguments.items())[1:]))
        with Volume.open(path, read_only=not self._writes) as volume:
            return self.function(volume, *args, **kwargs)

    def _ask(self, connection: socket.socket, arguments: dict[str, Any]) -> R:
        progress = arguments.pop("progress", None)
        _send(
            connection,
            {"module": self.function.__module__, "name": self.function.__name__, "with": arguments},
        )
        with connection.makefile("rb") as lines, suppress(ConnectionError):
            for message in map(msgspec.json.decode, (line for line in lines if line.endswith(b"\n"))):
                if "result" in message:
                    result: R = _convert(message["result"], get_type_hints(self.function)["return"])
                    return result
                if "error" in message:
                    raise getattr(errors, message["error"], BlockprotError)(message["message"])
                if progress:
                    progress(*message["progress"])
        raise BlockprotError("The server stopped before it answered; 'blockprot log' shows what was done.")


def operation(*, writes: bool) -> Callable[[Callable[Concatenate[Volume, P], R]], Operation[P, R]]:
    """Declares an operation, at the top level of a module in this package."""
    return lambda function: Operation(function, writes=writes)


def connect(path: Path) -> socket.socket | None:
    """A connection to the volume's server, or None if it has none."""
    connection = socket.socket(socket.AF_UNIX)
    try:
        with _address(path) as address:
            connection.connect(address)
    except OSError as error:
        connection.close()
        if isinstance(error, PermissionError) and os.path.lexists(path / CONTROL):
            raise BusyError(f"{path} is served by another user; run this command as that user.") from None
        return None
    return connection


def refuse_if_served(path: Path, action: str) -> None:
    if connection := connect(path):
        connection.close()
        raise BusyError(
            f"{path} is being served, and {action} would change the disk under its clients; stop it first."
        )


class ControlServer:
    """Runs operations on an open volume, each in a thread of its own, until closed."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._closing = False
        self._handlers: list[threading.Thread] = []
        self._listener = socket.socket(socket.AF_UNIX)
        # The volume's lock is ours, so a socket that is already there was left by a dead server.
        (volume.path / CONTROL).unlink(missing_ok=True)
        os.fchmod(self._listener.fileno(), 0o600)
        with _address(volume.path) as address:
            self._listener.bind(address)
        self._listener.listen()
        self._thread = threading.Thread(target=self._accept, name="control", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Long operations are cut short at their next progress report."""
        self._closing = True
        (self._volume.path / CONTROL).unlink(missing_ok=True)
        self._listener.shutdown(socket.SHUT_RDWR)
        for thread in (self._thread, *self._handlers):
            thread.join()
        self._listener.close()

    def _accept(self) -> None:
        while not self._closing:
            try:
                connection, _ = self._listener.accept()
            except OSError:
                time.sleep(0 if self._closing else _REPORT_SECONDS)
                continue
            handler = threading.Thread(target=self._handle, args=(connection,), name="control", daemon=True)
            handler.start()
            self._handlers = [thread for thread in self._handlers if thread.is_alive()] + [handler]

    def _handle(self, connection: socket.socket) -> None:
        with connection, connection.makefile("rb") as lines, suppress(OSError):
            _, user, _ = struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
            connection.settimeout(_REQUEST_SECONDS)
            if user not in (0, os.geteuid()) or not (request := lines.readline(_LONGEST_REQUEST)):
                return
            try:
                outcome = {"result": self._run(connection, request)}
            except Exception as error:
                if not isinstance(error, BlockprotError | OSError):
                    log.exception("A command failed in the server")
                outcome = _describe(error)
            _send(connection, outcome)

    def _run(self, connection: socket.socket, request: bytes) -> object:
        try:
            message = msgspec.json.decode(request)
            if not message["module"].startswith(f"{__package__}."):
                raise KeyError(message["module"])
            found = getattr(importlib.import_module(message["module"]), message["name"])
            hints = get_type_hints(found.function)
            arguments = {name: _convert(value, hints[name]) for name, value in message["with"].items()}
        except (msgspec.MsgspecError, KeyError, TypeError, AttributeError, ImportError):
            raise InputError(
                "The server does not know this request; restart it if blockprot was upgraded."
            ) from None
        reported = 0.0

        def progress(task: str, done: float, total: float | None) -> None:
            nonlocal reported
            if self._closing:
                raise BlockprotError("The server is stopping.")
            if time.monotonic() - reported > _REPORT_SECONDS:
                reported = time.monotonic()
                _send(connection, {"progress": [task, float(done), total and float(total)]})

        return found.function(
            self._volume, **arguments, **({"progress": progress} if "progress" in hints else {})
        )


@contextmanager
def _address(path: Path) -> Iterator[str]:
    """A short name for the socket, since an address holds only 107 bytes."""
    directory = os.open(path, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{directory}/{CONTROL}"
    finally:
        os.close(directory)


def _describe(error: Exception) -> dict[str, object]:
    error = errors.explain(error) if isinstance(error, OSError) else error
    kinds = (kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
    kind = next((kind for kind in kinds if kind is not errors.MissingExtraError), BlockprotError)
    return {"error": kind.__name__, "message": str(error)}


def _send(connection: socket.socket, message: object) -> None:
    connection.sendall(msgspec.json.encode(message, enc_hook=os.fspath) + b"\n")


def _convert(value: object, shape: Any) -> Any:
    return msgspec.convert(value, shape, dec_hook=lambda kind, text: kind(text))
