"""A server in the test's own process, for when its insides have to be reached or its limits shortened."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

from blockprot.serve.server import Server
from blockprot.serve.settings import Settings


@contextmanager
def server_of(volume, **settings):
    """Its NBD socket is `server.settings.socket`."""
    with (
        tempfile.TemporaryDirectory(prefix="serve-") as folder,
        Server(volume, Settings(**{"socket": Path(folder, "nbd.sock"), **settings})) as server,
    ):
        yield server
