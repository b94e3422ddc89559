"""One module for each command, named after it.

``--help`` imports them all, so each imports the library inside its function.
"""
