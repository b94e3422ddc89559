"""Showing that the harness can fail: each statement of the engine that syncs is deleted in turn.

The statements are found by running the scenarios, and looking at the stack whenever the disk is synced.
"""

import ast
import gc
import itertools
import random
import sys
from collections import defaultdict
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import NamedTuple
from unittest import mock

import blockprot
from tests.crash.campaign import BrokenPromiseError, Judge, live, live_again, power_cuts, worst_kills
from tests.crash.life import Setting
from tests.crash.scenarios import SCENARIOS
from tests.support.simulated_disk import SimulatedDisk, SimulatedFile

PACKAGE = Path(blockprot.__file__).parent
ENGINE = ("storage", "history", "recovery", "volume")
SETTING = Setting("cup", "together")

_SYNCING = ("sync", "sync_directory", "flush")
_ONLY_MEASURES = PACKAGE / "recovery/rates.py"
"""It syncs scratch files in order to time them."""


class Site(NamedTuple):
    file: Path
    line: int

    def __str__(self):
        return (
            f"{self.file.relative_to(PACKAGE)}:{self.line} {ast.unparse(_statements(self.file)[self.line])}"
        )


def in_the_source():
    """What running should find, so that a sync which no scenario reaches cannot go unnoticed."""
    files = (file for package in ENGINE for file in (PACKAGE / package).rglob("*.py"))
    return {Site(file, line) for file in files for line in _statements(file) if file != _ONLY_MEASURES}


class Survey:
    """Runs every scenario, and the recovery from each of its worst kills."""

    def __init__(self, names=SCENARIOS):
        self.reached = defaultdict(list)
        """For each site, the scenarios and the numbers of their lives in which it had something to sync."""
        self._lives = {}
        self._code = {}
        for name in names:
            self._lives[name] = lives = []
            with self._watching(name, lives):
                for life in _lives(name):
                    lives.append(life)

    def catch(self, site):
        """Deletes the statement, and returns the first promise that breaks, or None."""
        places = sorted(
            self.reached[site], key=lambda place: (place[1] > 0, len(self._lives[place[0]][0].steps))
        )
        with _deleted(site, self._code[site]):
            try:
                searches = [self._search(*place) for place in places]
                while searches:  # A few cuts of each in turn, since most lives do not need a given sync.
                    searches = [search for search in searches if list(itertools.islice(search, 6))]
            except BrokenPromiseError as error:
                return str(error)
        return None

    def _search(self, name, number):
        """Tries the crashes that the sync used to rule out."""
        kills = worst_kills(self._lives[name][0])
        life = live_again(SETTING, kills[number - 1]) if number else live(name, SETTING)
        known = {_crash(cut) for moment in self._lives[name][number].moments for cut in power_cuts(moment)}
        cuts = {_crash(cut): cut for moment in life.moments for cut in power_cuts(moment)}
        new = [cut for crash, cut in cuts.items() if crash not in known]
        random.Random(0).shuffle(new)
        new.sort(key=lambda cut: ", cut losing" not in cut.label)
        judge = Judge(SETTING)
        for cut in new:
            yield judge.cut(cut)

    @contextmanager
    def _watching(self, name, lives):
        def watched(real):
            def sync(target, *path):
                disk, frame = getattr(target, "_disk", target), sys._getframe(1)
                while disk.before_step and (target.is_dirty(*path) if path else target.dirty):
                    site = Site(Path(frame.f_code.co_filename), frame.f_lineno)
                    if not (site.file.is_relative_to(PACKAGE) and site.line in _statements(site.file)):
                        break
                    self._code[site] = frame.f_code
                    if (name, len(lives)) not in self.reached[site]:
                        self.reached[site].append((name, len(lives)))
                    frame = frame.f_back
                real(target, *path)

            return sync

        with (
            mock.patch.object(SimulatedFile, "sync", watched(SimulatedFile.sync)),
            mock.patch.object(SimulatedDisk, "sync_directory", watched(SimulatedDisk.sync_directory)),
        ):
            yield


def _lives(name):
    yield (life := live(name, SETTING))
    for kill in worst_kills(life):
        yield live_again(SETTING, kill)


def _crash(cut):
    promise = cut.promise
    return cut.disk.fingerprint(), promise.since_flush, len(promise.sealed), promise.full, promise.first


@cache
def _statements(file):
    return {node.lineno: node for node in ast.walk(ast.parse(file.read_text())) if _is_sync(node)}


def _is_sync(node):
    called = node.value.func if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call) else None
    return isinstance(called, ast.Attribute) and called.attr in _SYNCING


@contextmanager
def _deleted(site, code):
    class Deletion(ast.NodeTransformer):
        def visit_Expr(self, node):
            return ast.copy_location(ast.Pass(), node) if node.lineno == site.line else node

    codes = [compile(Deletion().visit(ast.parse(site.file.read_text())), site.file, "exec")]
    for outer in codes:
        codes += [inner for inner in outer.co_consts if isinstance(inner, CodeType)]
    (mutant,) = (
        c for c in codes if (c.co_qualname, c.co_firstlineno) == (code.co_qualname, code.co_firstlineno)
    )
    (function,) = (holder for holder in gc.get_referrers(code) if isinstance(holder, FunctionType))
    function.__code__ = mutant
    try:
        yield
    finally:
        function.__code__ = code
