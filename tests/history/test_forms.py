import pytest

from blockprot.history.records import PAIR, SAME
from blockprot.layers import COUPLED
from tests.support.volumes import make_volume, noise, prose

SIZE = 1 << 20


def lightly_edited(data):
    edited = bytearray(data)
    edited[::4096] = bytes(byte ^ 1 for byte in data[::4096])
    return edited


@pytest.mark.parametrize(
    ("old", "new", "form", "most"),
    [
        (noise(SIZE), lightly_edited(noise(SIZE)), COUPLED, 0.02),
        (prose(SIZE), prose(SIZE, 1), PAIR, 0.4),
        (noise(SIZE), noise(SIZE, 1), COUPLED, 1.01),
        (bytes(SIZE), noise(SIZE), PAIR, 1.01),
        (noise(SIZE), bytes(SIZE), PAIR, 1.01),
        (noise(SIZE), noise(SIZE), SAME, 0.01),
    ],
    ids=["light edit", "rewritten text", "random", "first write", "zeroed", "unchanged"],
)
def test_each_record_takes_its_smallest_form(tmp_path, old, new, form, most):
    with make_volume(tmp_path, old, block_size=4096) as volume:
        volume.write(0, new)
        assert volume.point().stored_bytes <= most * SIZE
        (ref,) = volume.catalogue.manifests()[1].delta
        assert set(volume.catalogue.shelf.index(ref).records["form"] & 15) == {form}
