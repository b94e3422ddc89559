"""Recovering a crashed disk, and holding what is found against what was promised."""

import itertools
from typing import NamedTuple

from blockprot import Volume
from blockprot.volume.check import check_volume
from blockprot.volume.state import is_volume
from tests.crash.life import RESTORED, START_TIME, VOLUME, seeded
from tests.support.volumes import BLOCK


class Findings(NamedTuple):
    live: bytes
    points: dict
    """Each one's content, or None where the mode keeps none."""
    full: set
    instants: dict


def inspect(disk, setting, promise):
    """Recovers the volume, reads all that it holds, and shows that it still works. None if there is none."""
    with seeded("inspection"):
        for step in promise.first:
            step(disk, setting)
        clock = itertools.count(START_TIME + 10**6).__next__
        if promise.may_be_missing and not is_volume(disk, VOLUME):
            setting.create(disk, b"again", force=True, clock=clock).close()
            return None
        # Half the disks are checked as the crash left them, and half once they are recovered and used.
        # A cut at the very end of `init` can leave one copy of the state, until the first write.
        early = disk.fingerprint() % 2 and not promise.may_be_missing
        if early:
            _assert_sound(disk)
        with Volume.open(VOLUME, background=False, disk=disk, clock=clock) as volume:
            live, points = volume.read(0, volume.size), volume.points()
            contents = {point.id: _read_point(volume, point) for point in points}
            expected = _seal_and_restore(volume, live)
            instants = {
                time: _read(volume.view(time)) for time, _, _ in promise.instants if volume.mode != "none"
            }
            assert not volume.healer.healed, "the image had to be healed"
        if not early:
            _assert_sound(disk)
        files = disk.files()
        assert files[str(VOLUME / volume.ledger.state.image)] == expected, "the closed image is not the disk"
        _assert_tidy(files, volume.catalogue)
        return Findings(live, contents, {point.id for point in points if point.full}, instants)


def judge(findings, promise, *, killed):
    if findings is None:
        return
    live, points = findings.live, findings.points
    if promise.may_be_missing:
        assert live == points[0], "a volume exists that is not complete"
    elif promise.whole and promise.whole[0] in points:
        assert live == promise.whole[1], "a change has its point, yet is not all there"
    elif promise.whole != (None, live):
        versions = promise.since_answer if killed else promise.since_flush
        assert len(live) in map(len, versions), "the size is wrong"
        for at in range(0, len(live), BLOCK):
            written = (version[at : at + BLOCK] for version in versions)
            assert live[at : at + BLOCK] in written, f"block {at // BLOCK} is not as it was written"

    assert points.keys() >= promise.sealed.keys(), "a sealed point is gone"
    assert findings.full >= promise.full & points.keys(), "a full backup is gone"
    for number, content in points.items():
        allowed = (promise.sealed[number],) if number in promise.sealed else promise.possible.get(number, ())
        assert allowed, f"point {number} was never sealed"
        assert content is None or content in allowed, f"point {number} has changed"
    for time, _, content in promise.instants:
        assert findings.instants.get(time, content) == content, f"the instant {time} has changed"


def _assert_sound(disk):
    checked = check_volume(VOLUME, disk=disk)
    assert checked.sound, f"check fails: {checked.faults}"


def _read(view):
    return view.read(0, view.size)


def _read_point(volume, point):
    if volume.mode == "none" and not point.full:
        return None
    return _read(volume.view(point.id, via="undo" if volume.mode == "cow" else "redo"))


def _seal_and_restore(volume, live):
    volume.write(BLOCK, b"one more")
    expected = live[:BLOCK] + b"one more" + live[BLOCK + 8 :]
    target = RESTORED.with_name("one-more.raw")
    via = "redo" if volume.mode in ("cup", "incremental") else "undo"
    volume.restore(volume.point().id, target, via=via)
    assert volume.disk.open(target).read(0, 1 << 20) == expected, "one more point does not restore"
    return expected


def _assert_tidy(files, catalogue):
    """What was interrupted has finished or disappeared."""
    needed = {f"{catalogue.store.location}/{ref.name}" for m in catalogue.manifests() for ref in m.packs}
    ours = (path for path in files if path.startswith((f"{VOLUME}/", f"{catalogue.store.location}/")))
    left = [
        path for path in ours if path not in needed and ("/packs/" in path or path.endswith("/unfinished"))
    ]
    left = [path for path in left if not path.endswith(".kept")]
    assert not left, f"files are left over: {left}"
