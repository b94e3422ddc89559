import time

import pytest

from blockprot import Repository, Volume
from blockprot.serve.policy import with_policy
from blockprot.serve.policy_record import load_record
from blockprot.serve.server import Server
from blockprot.serve.settings import Settings
from tests.support.serving import wait_until
from tests.support.volumes import make_volume, noise, restored

JOBS = '[[copy]]\nto = "vault"\nevery = "1h"\n[split]\nto = ["a.raw", "b.raw"]\nevery = "{}"\n'


def settings_of(folder, text):
    (folder / "p.toml").write_text(text)
    return with_policy(Settings(), folder / "p.toml")


def turns(volume):
    return load_record(volume.path, volume.catalogue.config.id).turns


def test_the_file_stands_for_the_flags(tmp_path):
    found = settings_of(
        tmp_path,
        'flush_delay = "2s"\npoints = { every = "5m", before = "a", after = "b", continuous = "1h" }\n'
        'backups.every = "1d"\nkeep = { daily = 7, within = "1h" }\n'
        'mirror = { to = "127.0.0.1:9", mode = "batch", every = "9s", bandwidth = "1 KiB/s" }',
    )
    assert (found.every_s, found.before, found.after, found.continuous_s) == (300, "a", "b", 3600)
    assert (found.flush_delay_s, found.backup_every_s) == (2, 86400)
    assert (found.retention.daily, found.retention.within_s) == (7, 3600)
    assert (found.mirror.protocol, found.mirror.interval_s, found.mirror.bytes_per_second) == (
        "batch",
        9,
        1024,
    )


def test_copies_and_splits_are_not_repeated_by_a_restart(tmp_path):
    settings = settings_of(tmp_path, JOBS.format("1h"))
    with make_volume(tmp_path, noise(8192), background=True) as volume:
        with Server(volume, settings):
            wait_until(lambda: len(turns(volume)) == 2)
        with Server(volume, settings) as server:
            waits = [job.first_s for job in server.jobs if job.name.startswith(("copy", "split"))]
    assert len(waits) == 2 and all(3000 < wait < 3600 for wait in waits)
    assert restored(Repository.open(tmp_path / "vault"), "latest", tmp_path) == noise(8192)
    assert (tmp_path / "a.raw").read_bytes() == noise(8192) and not (tmp_path / "b.raw").exists()


def test_an_overdue_point_is_sealed_at_the_start(tmp_path):
    make_volume(tmp_path, noise(8192), clock=lambda: time.time() - 7200).close()
    settings = settings_of(tmp_path, 'points.every = "1h"')
    with Volume.open(tmp_path / "vol") as volume, Server(volume, settings) as server:
        assert [job.first_s for job in server.jobs if job.name == "point"] == [0]
        wait_until(lambda: len(volume.points()) == 2)


def test_split_mirrors_take_turns(tmp_path):
    with make_volume(tmp_path, noise(8192), background=True) as volume:
        with Server(volume, settings_of(tmp_path, JOBS.format("50ms"))):
            wait_until(lambda: volume.points()[-1].id > 3)
        held = sorted(turn.point.id for turn in turns(volume).values() if turn.point)
    assert held and held[-1] >= 3 and held[-1] - held[0] <= 1
    assert (tmp_path / "a.raw").read_bytes() == (tmp_path / "b.raw").read_bytes() == noise(8192)


@pytest.mark.parametrize(
    ("text", "flags", "complaint"),
    [
        ('points.every = "1m"', ("--every", "1m"), "cannot be combined with --every"),
        ('mode = "cow"\npoints.every = "1m"', (), "this one is in cup mode"),
        ('split = { to = ["p.toml", "b"], every = "1h" }', (), "is not a split mirror"),
        ('copy = { to = "vol/history", every = "1h" }', (), "belongs to the volume"),
        ("", (), "the policy is empty"),
    ],
)
def test_a_policy_that_cannot_run_changes_nothing(cli, tmp_path, text, flags, complaint):
    Volume.create(tmp_path / "vol", 8192).close()
    (tmp_path / "p.toml").write_text(text)
    assert complaint in cli("serve", tmp_path / "vol", "--policy", tmp_path / "p.toml", *flags, code=2).stderr
    assert not (tmp_path / "vol/policy.record").exists()
