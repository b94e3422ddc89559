"""The errors that blockprot raises. Each carries the exit code that the command line gives it."""


class BlockprotError(Exception):
    """The work could not be done, and nothing was lost."""

    exit_code = 1


class BusyError(BlockprotError):
    """Another process holds the volume or the repository."""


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
