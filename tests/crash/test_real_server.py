"""A few of the crashes that `tools/crash_server.py` makes many of."""

import numpy as np
import pytest

from tests.crash.load import SECTOR, SIZE, Load, survive_kills, survive_power_cuts
from tests.support.mounts import need_mounts


def test_every_acknowledged_write_survives_a_kill(tmp_path):
    assert survive_kills(tmp_path, 3)["writes"]


def test_every_flushed_write_survives_a_real_power_cut(tmp_path, need):
    need_mounts(need)
    assert survive_power_cuts(tmp_path, 3)["writes"]


class InMemory:
    """Stands in for a server and its client."""

    def __init__(self):
        self.disk, self.crashed = bytearray(SIZE), False

    def crash(self):
        self.crashed = True

    def write_many(self, writes):
        for index, (offset, data) in enumerate(writes):
            self.disk[offset : offset + len(data)] = data
            yield index
        if self.crashed:
            raise EOFError

    def flush(self):
        pass

    def read(self, offset, length):
        return bytes(self.disk[offset : offset + length])


@pytest.mark.parametrize(
    ("spoilt", "complaint"), [(bytes(SECTOR), "lost a write"), (b"\xff" * 8, "never written")]
)
def test_the_checker_notices_one_wrong_sector(spoilt, complaint):
    load, server = Load(), InMemory()
    load.run(server, server.crash)
    load.verify(server, load.answered)
    at = SECTOR * int(np.flatnonzero(load.answered)[0])
    server.disk[at : at + len(spoilt)] = spoilt
    with pytest.raises(AssertionError, match=complaint):
        load.verify(server, load.answered)
