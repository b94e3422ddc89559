"""From a repository's location to its store."""

from importlib.util import find_spec
from pathlib import Path

from blockprot.errors import InputError, MissingExtraError
from blockprot.storage.disk import Disk
from blockprot.storage.store import DirectoryStore, Store


def is_url(location: object) -> bool:
    return "://" in str(location)


def open_store(location: str | Path, disk: Disk) -> Store:
    """Makes no request, so it works while a remote store is out of reach."""
    text = str(location)
    if not text:
        raise InputError("A repository's location cannot be empty.")
    if text.startswith("s3://"):
        if not find_spec("obstore"):
            raise MissingExtraError("An s3:// repository", "s3")
        from blockprot.storage.s3 import S3Store

        return S3Store(text)
    if is_url(text):
        scheme = text.partition("://")[0]
        raise InputError(f"A repository is a directory or an s3:// URL, and {scheme}:// is neither.")
    return DirectoryStore(disk, Path(location))
