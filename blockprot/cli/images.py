"""The IMAGE argument of ``init`` and ``ingest``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from blockprot.volume.sources import ImageSource


@contextmanager
def image_named(text: str | None) -> Iterator["ImageSource | None"]:
    yield text
