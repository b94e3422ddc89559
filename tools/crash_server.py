"""Crashes the real server under load, again and again. Run it as `python -m tools.crash_server`."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import click

from tests.crash.load import survive_kills, survive_power_cuts
from tests.support import iscsi

_MODES = ("cup", "cow", "incremental")


@click.command(help=__doc__)
@click.option("--kills", default=200, show_default=True, help="How many times to send SIGKILL.")
@click.option("--power-cuts", default=0, help="How many times to stop an ext4 on a loop device. Needs root.")
@click.option("--seed", default=0, show_default=True)
@click.option("--iscsi", "over_iscsi", is_flag=True, help="Write over iSCSI rather than NBD.")
def main(kills, power_cuts, seed, over_iscsi):
    options = {"seed": seed} | ({"connect": iscsi.connect, "flags": iscsi.ISCSI_FLAGS} if over_iscsi else {})
    for label, survive, count in (
        ("kills", survive_kills, kills),
        ("power cuts", survive_power_cuts, power_cuts),
    ):
        if not count:
            continue
        totals = Counter()
        with click.progressbar(length=count, label=label, file=sys.stderr) as bar:
            for number, mode in enumerate(_MODES):
                share = len(range(number, count, len(_MODES)))
                with tempfile.TemporaryDirectory() as folder:
                    totals += survive(
                        Path(folder), share, mode=mode, progress=lambda: bar.update(1), **options
                    )
        click.echo(
            f"{label}: nothing lost; " + ", ".join(f"{n:,} {what}" for what, n in sorted(totals.items()))
        )


if __name__ == "__main__":
    main()
