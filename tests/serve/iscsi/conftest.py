from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from blockprot.serve.addresses import Address
from blockprot.serve.iscsi.settings import IscsiSettings
from blockprot.serve.peer import Limits
from blockprot.serve.server import Server
from tests.support.iscsi import Initiator
from tests.support.servers import server_of
from tests.support.volumes import make_volume, noise


@dataclass
class Target:
    server: Server
    content: bytes
    stack: ExitStack

    @property
    def volume(self):
        return self.server.volume

    @property
    def port(self):
        url = next(url for url in self.server.urls if url.startswith("iscsi:"))
        return int(url.split("/")[2].rpartition(":")[2])

    def connect(self, isid=None):
        return self.stack.enter_context(Initiator(self.port, isid))

    def session(self, isid=None, **keys):
        initiator = self.connect(isid)
        initiator.agreed = initiator.log_in(**keys)
        return initiator


@pytest.fixture
def start(tmp_path):
    """Serves a new volume of noise from this process."""
    with ExitStack() as stack:

        def start(size=256 << 10, *, block_size=4096, limits=None, **settings):
            content = noise(size)
            volume = stack.enter_context(make_volume(tmp_path, content, block_size=block_size))
            iscsi = IscsiSettings(Address("127.0.0.1", 0), **settings)
            server = stack.enter_context(server_of(volume, iscsi=iscsi, limits=limits or Limits()))
            return Target(server, content, stack)

        yield start


@pytest.fixture
def target(start):
    return start()
