"""A quick sample of what `tools/power_cuts.py` and `tools/remove_syncs.py` do in full."""

import errno
import random

import pytest

from tests.crash.campaign import (
    Judge,
    fail_step,
    live,
    live_again,
    power_cuts,
    recovery_of,
    settings,
    worst_kills,
)
from tests.crash.life import Setting
from tests.crash.scenarios import SCENARIOS
from tests.crash.sync_sites import Survey

ONE_MODE_EACH = dict(random.Random(0).sample(settings(0), len(settings(0))))


def test_every_cut_just_before_a_sync_of_sealing_a_point():
    setting = Setting("cup")
    judge = Judge(setting)
    judge.every_crash(worst_kills(live("point", setting)))
    assert judge.counts["power cuts"] > judge.counts["distinct disks"] > 30


@pytest.mark.parametrize("name", SCENARIOS)
def test_some_steps_of_each_scenario_and_of_its_recovery(name):
    setting, rng = ONE_MODE_EACH[name], random.Random(name)
    life, judge = live(name, setting), Judge(setting)
    judge.some_cuts(life.moments, 3, rng)
    judge.some_cuts(recovery_of(live_again(setting, rng.choice(worst_kills(life)))), 1, rng)
    for after in fail_step(
        name, setting, rng.randrange(len(life.steps)), rng.choice([errno.EIO, errno.ENOSPC])
    ):
        judge.some_cuts(after.moments, 1, rng)
    assert judge.counts["power cuts"] == 6


@pytest.mark.parametrize("code", [errno.EIO, errno.ENOSPC], ids=errno.errorcode.get)
def test_each_kind_of_step_of_a_point_can_fail(code):
    setting = Setting("cup", "apart")
    steps = enumerate(live("point", setting).steps)
    kinds = {(step.kind, step.path.rpartition("/")[0], "journal" in step.path): n for n, step in steps}
    judge = Judge(setting)
    for number in kinds.values():
        judge.cut(power_cuts(fail_step("point", setting, number, code)[1].moments[-1])[0])
    assert judge.counts["power cuts"] > 15


def test_a_seed_gives_the_same_crashes_every_time():
    def disks(seed):
        moments = live("backup", Setting("cup", seed=seed)).moments[::10]
        return [cut.disk.fingerprint() for moment in moments for cut in power_cuts(moment)]

    assert disks(1) == disks(1) != disks(2)


def test_removing_any_sync_from_sealing_a_point_is_caught():
    survey = Survey(["point"])
    assert len(survey.reached) >= 12
    assert [str(site) for site in survey.reached if not survey.catch(site)] == []
