"""A block store whose history runs both ways, and models of what that history is worth."""

import importlib
from typing import TYPE_CHECKING

from blockprot.errors import (
    BlockprotError,
    BusyError,
    DamageError,
    InputError,
    StoppedError,
    UnreachableError,
)

if TYPE_CHECKING:
    from blockprot.history.extents import Extents
    from blockprot.history.keys import Secret
    from blockprot.history.manifest import Point
    from blockprot.recovery.repository import Repository
    from blockprot.recovery.restore import Restored, UnrecoverableError
    from blockprot.recovery.view import View
    from blockprot.volume.status import Status
    from blockprot.volume.volume import Volume

__all__ = [
    "BlockprotError",
    "BusyError",
    "DamageError",
    "Extents",
    "InputError",
    "Point",
    "Repository",
    "Restored",
    "Secret",
    "Status",
    "StoppedError",
    "UnreachableError",
    "UnrecoverableError",
    "View",
    "Volume",
]

# Imported on first use, so that the command line starts without NumPy.
_HOMES = {
    "Extents": "history.extents",
    "Point": "history.manifest",
    "Repository": "recovery.repository",
    "Restored": "recovery.restore",
    "Secret": "history.keys",
    "Status": "volume.status",
    "UnrecoverableError": "recovery.restore",
    "View": "recovery.view",
    "Volume": "volume.volume",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
