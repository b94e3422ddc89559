"""The command line: parse arguments, call the library, print."""

from blockprot.cli.app import app, main

__all__ = ["app", "main"]
