"""The IMAGE argument of ``init`` and ``ingest``: a path, or an NBD URI."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from blockprot.volume.sources import ImageSource


@contextmanager
def image_named(text: str | None) -> Iterator["ImageSource | None"]:
    if text is None or not re.match(r"nbds?(\+\w+)?://", text):
        yield text
        return

    from blockprot.serve.nbd.client import NbdImage

    with closing(NbdImage(text)) as image:
        yield image
