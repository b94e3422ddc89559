"""Deletes each sync of the engine in turn, to show that the power cuts notice.

Run it as `python -m tools.remove_syncs`. WORDS choose the statements whose file or text contains one.
"""

import logging
import sys

import click

from tests.crash.sync_sites import Survey, in_the_source


@click.command(help=__doc__)
@click.argument("words", nargs=-1)
def main(words):
    logging.disable()
    survey, caught = Survey(), 0
    sites = [
        site for site in sorted(in_the_source()) if not words or any(word in str(site) for word in words)
    ]
    for site in sites:
        broken = survey.catch(site) if site in survey.reached else None
        caught += bool(broken)
        missed = (
            "NOT CAUGHT" if site in survey.reached else "NOT CAUGHT: no scenario gives it anything to sync"
        )
        click.echo(f"{site}\n    {broken or missed}")
    click.echo(f"{caught} of {len(sites)} removals were caught.")
    sys.exit(caught < len(sites))


if __name__ == "__main__":
    main()
