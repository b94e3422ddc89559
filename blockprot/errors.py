"""The errors that blockprot raises. Each carries the exit code that the command line gives it."""

import errno


class BlockprotError(Exception):
    """The work could not be done, and nothing was lost."""

    exit_code = 1


class BusyError(BlockprotError):
    """Another process holds the volume or the repository."""


class StoppedError(BlockprotError):
    """A write or sync failed with a doubtful outcome, so the volume takes no more writes until reopened."""


class UnreachableError(BlockprotError):
    """A remote repository did not answer. Nothing is known to be wrong with what it holds."""


class InputError(BlockprotError, ValueError):
    """A bad argument or input file. The message names the cause and the place."""

    exit_code = 2


class DamageError(BlockprotError):
    """Stored data is missing, or does not match its checksum."""

    exit_code = 3


class InfeasibleError(BlockprotError):
    """No design meets the limits."""

    exit_code = 3


class MissingExtraError(BlockprotError):
    """A feature needs an optional library."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(
            f"{feature} needs the '{extra}' extra. In blockprot's source folder: pip install '.[{extra}]'"
        )


def explain(error: OSError) -> BlockprotError:
    """The system's error as one of ours: bad input if the user named something unusable."""
    bad_path = isinstance(error, FileNotFoundError | FileExistsError | IsADirectoryError | NotADirectoryError)
    kind = InputError if bad_path or error.errno in (errno.ENAMETOOLONG, errno.ELOOP) else BlockprotError
    return kind(f"{f'{error.filename}: ' if error.filename else ''}{error.strerror or error}.")
