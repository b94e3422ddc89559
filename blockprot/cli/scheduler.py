"""The flag of every command whose work can be spread over a cluster."""

import click

scheduler_option = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run on the Dask cluster at ADDRESS (tcp://HOST:8786) instead of on local processes.",
)
