"""A process is killed just before a sync, and the power fails while the next one recovers."""

import pytest

from tests.crash.campaign import Judge, live, live_again, power_cuts, recovery_of, worst_kills
from tests.crash.life import Setting


def test_packs_that_were_deleted_do_not_come_back():
    setting = Setting("cow")
    kills = worst_kills(live("prune_between", setting))
    kill = [moment for moment in kills if moment.label.endswith("history/packs")][-1]
    judge = Judge(setting)
    judge.every_crash(recovery_of(live_again(setting, kill))[-1:])
    assert judge.counts["power cuts"] > 1


@pytest.mark.parametrize("number", [0, 1, 2])
def test_the_image_grows_only_once_its_resize_is_durable(number):
    setting = Setting("none")
    life = live("grow", setting)
    kill = [moment for moment in worst_kills(life) if moment.label.endswith("/vol")][number]
    judge = Judge(setting)
    for moment in live_again(setting, kill).moments[:8]:
        for cut in power_cuts(moment):
            judge.cut(cut)
    assert judge.counts["power cuts"] > 8
