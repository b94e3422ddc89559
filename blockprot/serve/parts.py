"""The parts of a server. Each is a function that starts it, if the settings ask for it, and is listed in ``PARTS``."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from blockprot.errors import InputError
from blockprot.serve.addresses import check_exposure
from blockprot.serve.complaints import log
from blockprot.serve.control import ControlServer
from blockprot.serve.iscsi.part import start_iscsi
from blockprot.serve.jobs import jobs_of
from blockprot.serve.mirror.part import start_mirror
from blockprot.serve.nbd.connection import talk
from blockprot.serve.nbd.uri import uri_of
from blockprot.serve.policy import start_policy
from blockprot.serve.recording import Recording
from blockprot.serve.schedule import Job
from blockprot.serve.settings import Settings
from blockprot.storage.disk import is_disk_full
from blockprot.volume.volume import Volume

if TYPE_CHECKING:
    from blockprot.serve.server import Server

DEFAULT_SOCKET = "nbd.sock"


def check(settings: Settings) -> None:
    """Refuses settings that are unsafe or make no sense, before anything is started."""
    for address in (settings.address, settings.metrics):
        if address:
            check_exposure(address, protected=settings.tls is not None, insecure=settings.insecure)
    if iscsi := settings.iscsi:
        check_exposure(
            iscsi.address,
            protected=bool(iscsi.chap),
            insecure=settings.insecure,
            protection="--chap-file FILE",
        )
    if settings.tls and not (settings.address or settings.metrics or settings.mirror):
        raise InputError("--tls protects TCP connections, and there would be none; add --port N.")
    if (settings.before or settings.after) and not settings.every_s:
        raise InputError("--before and --after run around scheduled points; add --every.")


def _journal(server: "Server") -> None:
    volume = server.volume
    assert volume.backlog
    space = volume.disk.space(volume.path)
    if space.free < 2 * volume.backlog.journal.size:
        return  # History has the better claim on what little there is.
    try:
        with volume.writer.lock:
            volume.backlog.journal.preallocate()
    except OSError as error:
        if not is_disk_full(error):
            raise


def _control(server: "Server") -> None:
    server.stack.callback(ControlServer(server.volume).close)


def _metrics(server: "Server") -> None:
    if address := server.settings.metrics:
        from blockprot.serve.metrics import Metrics

        listener = server.listen(address, Metrics(server).answer)
        log.info("Metrics are at %s://%s/metrics", "https" if server.tls else "http", listener.where)


def _recording(server: "Server") -> None:
    if path := server.settings.record:
        volume = server.volume
        if _belongs_to(volume, path):
            raise InputError(f"{path} belongs to the volume or its history; record elsewhere.")
        name = os.path.basename(os.path.abspath(volume.path))
        recording = server.exports.recording = Recording(path, name, server.settings.force)
        server.stack.callback(recording.close)
        server.jobs.append(Job("recording", 1.0, recording.flush))


def _belongs_to(volume: Volume, path: Path) -> bool:
    """Whether overwriting the file could harm the volume. An earlier recording in its directory could not."""
    if not path.exists():
        return False
    places = volume.path, volume.path / volume.ledger.state.image, Path(volume.catalogue.store.location)
    if not any(path.resolve().is_relative_to(place.resolve()) for place in places):
        return path.samefile(places[1])
    with path.open("rb") as file:
        return path.samefile(places[1]) or file.read(12) != b"fio version "


def _continuous(server: "Server") -> None:
    volume, seconds = server.volume, server.settings.continuous_s
    if volume.ledger.state.continuous_s and not seconds:
        log.warning("Continuous history is now off; --continuous keeps it on.")
    volume.keep_continuous(seconds)


def _jobs(server: "Server") -> None:
    server.jobs += jobs_of(server.volume, server.settings, server.schedule.progress)


def _nbd(server: "Server") -> None:
    settings = server.settings
    places = [place for place in (settings.address, settings.socket) if place]
    if not places and not server.urls:
        places = [server.volume.path / DEFAULT_SOCKET]
    for place in places:
        tls = None if isinstance(place, Path) else server.tls
        where = server.listen(place, partial(talk, exports=server.exports, tls=tls)).where
        server.urls.append(uri_of(where, tls=tls is not None))


PARTS: tuple[Callable[["Server"], None], ...] = (
    start_mirror,
    _metrics,
    start_iscsi,
    _nbd,  # after any other front end, since it is the default when there is none
    _journal,
    _control,
    _recording,
    start_policy,
    _continuous,  # late, so that a server that cannot start changes nothing
    _jobs,
)
"""Started in this order, and stopped in the reverse. No client is let in until all have started."""
