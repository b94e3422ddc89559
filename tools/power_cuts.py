"""Cuts the power of the simulated disk at every I/O step. Run it as `python -m tools.power_cuts`.

A failure names its scenario, mode, layout, seed and step. --only and --seed repeat it.
"""

import itertools
import logging
import multiprocessing
import random
import sys
import time
from collections import Counter

import click

from tests.crash.campaign import BrokenPromiseError, settings, thoroughly
from tests.crash.scenarios import SCENARIOS


@click.command(help=__doc__)
@click.option(
    "--cuts", type=click.IntRange(1), default=100_000, show_default=True, help="Stop after so many."
)
@click.option("--jobs", type=click.IntRange(1), default=1, show_default=True, help="Processes to use.")
@click.option("--seed", default=0, show_default=True, help="The first seed.")
@click.option("--only", type=click.Choice(list(SCENARIOS)), multiple=True, metavar="SCENARIO")
def main(cuts, jobs, seed, only):
    totals, covered, began = Counter(), set(), time.monotonic()
    with multiprocessing.Pool(jobs) as pool:
        for (name, setting), counts, failure in _results(pool, seed, only):
            if failure:
                click.echo(f"BROKEN: {failure}")
            totals += counts
            covered.add((name, setting.mode))
            click.echo(
                f"{totals['power cuts']:,} of {cuts:,}: {name} {setting.mode} {setting.layout}", err=True
            )
            if totals["power cuts"] >= cuts or totals["broken promises"] >= 10:
                break
    for what in ("power cuts", "kills", "failed steps", "distinct disks", "broken promises"):
        click.echo(f"{what}: {totals[what]:,}")
    click.echo(f"scenarios and modes: {len(covered)} of {len(settings(seed))}")
    click.echo(f"time: {time.monotonic() - began:,.0f} s, and {totals['CPU ms'] / 1000:,.0f} s of CPU")
    sys.exit(bool(totals["broken promises"]))


def _results(pool, first_seed, only):
    for seed in itertools.count(first_seed):
        work = [job for job in settings(seed) if not only or job[0] in only]
        random.Random(seed).shuffle(work)  # so that a short run is a fair sample
        yield from pool.imap(_run, work)


def _run(job):
    logging.disable()
    began = time.process_time()
    try:
        counts, failure = thoroughly(*job), None
    except BrokenPromiseError as error:
        counts, failure = Counter({"broken promises": 1}), str(error)
    counts["CPU ms"] = round(1000 * (time.process_time() - began))
    return job, counts, failure


if __name__ == "__main__":
    main()
