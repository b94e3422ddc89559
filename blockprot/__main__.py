"""Runs the command line as ``python -m blockprot``."""

from blockprot.cli import main

if __name__ == "__main__":
    main()
