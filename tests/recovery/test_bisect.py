import itertools
import math

import pytest

from blockprot import InputError, Repository
from blockprot.recovery.bisect import Moment, Verdict, bisect
from tests.support.serving import serving
from tests.support.volumes import BLOCK, flip, make_volume, noise, pack_files

START = 1_800_000_000


def counting_volume(folder, points, writes_each, continuous):
    """Its first bytes count the writes so far."""
    clock = itertools.count(START).__next__
    with make_volume(folder, b"000" + noise(2 * BLOCK), clock=clock) as volume:
        volume.keep_continuous(1e9 if continuous else None)
        for count in range(1, points * writes_each + 1):
            volume.write(0, b"%03d" % count)
            if count % writes_each == 0:
                volume.point()
    return volume.path


@pytest.fixture(scope="module")
def past(tmp_path_factory):
    return Repository.open(counting_volume(tmp_path_factory.mktemp("bisect"), 8, 4, True) / "history")


def search(past, bad_from, skipped=(), **bounds):
    """The counts at the last good and the first bad state, and the result itself."""

    def count(moment):
        return moment and int(past.view(moment.at).read(0, 3))

    def check(moment):
        seen = count(moment)
        return Verdict.SKIP if seen in skipped else Verdict.GOOD if seen < bad_from else Verdict.BAD

    found = bisect(past, check, **bounds)
    return (count(found.last_good), count(found.first_bad)), found


@pytest.mark.parametrize("bad_from", [1, 2, 4, 5, 15, 29, 32])
def test_it_finds_the_very_write_in_few_trials(past, bad_from):
    ends, found = search(past, bad_from)
    assert ends == (bad_from - 1, bad_from) and found.undecided == 0
    assert len(found.trials) <= math.log2(32) + 2


def test_a_check_that_always_or_never_passes_is_said_to(past):
    assert search(past, 99)[0] == (32, None)
    assert search(past, 0)[0] == (None, 0)


def test_skipped_states_are_gone_round_and_counted_if_they_matter(past):
    assert search(past, 22, skipped={8, 12, 16, 20, 32})[0] == (21, 22)
    ends, found = search(past, 16, skipped={15, 16, 17})
    assert ends == (14, 18) and found.undecided == 3


def test_bounds_are_trusted_and_nothing_outside_them_is_tried(past):
    good = past.find(2).time + 1
    ends, found = search(past, 11, good=good, bad=5)
    assert ends == (10, 11)
    assert all(Moment(2, good).order < trial.moment.order < Moment(5).order for trial in found.trials)
    with pytest.raises(InputError, match="earlier"):
        search(past, 11, good=5, bad=5)


BELOW_3 = 'n=$(head -c3 "$1"); echo noise; echo scribble >> "$1"; test "$n" -lt 3'


def test_the_command_gets_a_scratch_file_that_it_may_change(cli, tmp_path):
    path = counting_volume(tmp_path, 4, 1, False)
    (scratch := tmp_path / "scratch").mkdir()
    found = cli(
        "bisect", path, "--json", "--scratch", scratch, "--", "sh", "-c", BELOW_3, "sh", "{file}"
    ).json
    assert (found["last_good"]["point"], found["first_bad"]["point"]) == (2, 3)
    assert not list(scratch.iterdir())
    cli("check", path)


@pytest.mark.parametrize(
    ("command", "code", "says"),
    [
        (
            ["sh", "-c", 'test "$BLOCKPROT_POINT" = {point} -a {point} = 0 || exit 127'],
            0,
            "First bad: point 1",
        ),
        (["sh", "-c", "exit 125"], 1, "passed on no state"),
        (["sh", "-c", "exit 128"], 1, "ends the search"),
        (["sh", "-c", "kill $$"], 1, "signal 15"),
        (["no-such-program"], 2, "cannot be run"),
    ],
)
def test_exit_codes_mean_what_they_do_to_git(cli, tmp_path, command, code, says):
    assert says in cli("bisect", counting_volume(tmp_path, 1, 1, False), "--", *command, code=code).output


OVER_NBD = (
    'set -o pipefail; n=$(nbdcopy "$BLOCKPROT_URI" - | { head -c3; cat > /dev/null; }) && test "$n" -lt 5'
)


def test_a_real_client_finds_an_instant_of_a_served_volume(cli, tmp_path, need):
    need("nbdcopy", "bash")
    path = counting_volume(tmp_path, 2, 3, True)
    with serving(path, "--continuous"):
        found = cli("bisect", path, "--json", "--", "bash", "-c", OVER_NBD).json
    cli("restore", path, "--at", found["last_good"]["at"], "--to", tmp_path / "good.raw")
    assert (tmp_path / "good.raw").read_bytes()[:3] == b"004"


def test_a_state_that_cannot_be_read_is_skipped_rather_than_blamed(cli, tmp_path, need):
    need("nbdcopy", "bash")
    path = counting_volume(tmp_path, 3, 1, False)
    for point in (1, 2):
        flip(pack_files(path, point)[0], 9)
    found = cli("bisect", path, "--json", "--good", 0, "--bad", 2, "--", "bash", "-c", OVER_NBD).json
    assert [(trial["point"], trial["verdict"]) for trial in found["trials"]] == [(1, "skip")]
