"""A store in an S3 bucket. An object is durable, and whole, once its request is answered."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from blockprot.errors import UnreachableError
from blockprot.kernels import Bytes
from blockprot.storage.bucket import Bucket, PastEndError
from blockprot.storage.disk import Space, Unlock
from blockprot.storage.lease import Lease
from blockprot.storage.store import Sink, Store, copy_file

_BULK_BYTES = 512 << 10
_RANGE_BYTES = 4 << 20
_PARALLEL = 4
_DELETES_AT_ONCE = 1000


class S3Store:
    remote = True

    def __init__(self, url: str) -> None:
        self._bucket = Bucket(url)
        self._lease = Lease(self._bucket)
        self._taken: set[str] = set()
        self.location = self._bucket.url

    def names(self, folder: str, after: str = "") -> list[str]:
        start = _join(folder, "")
        with self._bucket.asking(folder):
            pages = self._bucket.quick.list(folder or None, offset=start + after if after else None)
            paths = [entry["path"] for entry in pages.collect()]
        return sorted(
            {path.removeprefix(start).partition("/")[0] for path in paths if path.startswith(start)}
        )

    def exists(self, name: str) -> bool:
        try:
            self.read(name, 0, 1)
        except FileNotFoundError:
            return False
        return True

    def size(self, name: str) -> int:
        # The answer to a HEAD has no body, so it cannot tell a missing object from a missing bucket.
        if not self.read(name, 0, 1):
            return 0
        with self._bucket.asking(name):
            return self._bucket.quick.head(name)["size"]

    def load(self, name: str) -> bytes:
        with self._bucket.asking(name):
            return bytes(self._bucket.quick.get(name).bytes())

    def read(self, name: str, offset: int, length: int) -> bytes:
        end = offset + length
        if length > 2 * _RANGE_BYTES:
            with ThreadPoolExecutor(_PARALLEL) as pool:
                starts = range(offset, end, _RANGE_BYTES)
                return b"".join(pool.map(lambda at: self.read(name, at, min(_RANGE_BYTES, end - at)), starts))
        client = self._bucket.bulk if length > _BULK_BYTES else self._bucket.quick
        with suppress(PastEndError), self._bucket.asking(name):
            if length:
                return bytes(client.get_range(name, start=offset, end=end))
        return b""

    def put(self, folder: str, files: Mapping[str, bytes], *, mend: bool = False) -> None:
        # One after another, so that of two writers only the one that won the first name goes on to the next.
        for name, content in files.items():
            path = _join(folder, name)
            try:
                with self._changing(path):
                    self._bucket.quick.put(
                        path, content, mode="overwrite" if mend else "create", use_multipart=False
                    )
            except FileExistsError:
                if self.load(path) != content:
                    raise

    def create(self, name: str) -> Sink:
        return _ObjectSink(self._bucket, name)

    def take(self, name: str, source: Store) -> None:
        """Remembers what it has sent, so that a large point gets through a line that keeps dropping."""
        if not (name in self._taken and self.exists(name)):
            copy_file(name, source, self)
            self._taken.add(name)

    def sync(self, folder: str) -> None:
        self._taken.clear()

    def delete(self, names: Iterable[str]) -> None:
        paths = list(names)
        for at in range(0, len(paths), _DELETES_AT_ONCE):
            with self._changing(paths[at]):
                self._bucket.quick.delete(paths[at : at + _DELETES_AT_ONCE])

    def prepare(self, *folders: str) -> None:
        """A bucket has no folders to make."""

    def lock(self) -> Unlock:
        return self._lease.take()

    def space(self) -> Space | None:
        return None

    @contextmanager
    def _changing(self, name: str) -> Iterator[None]:
        self._lease.check()
        try:
            with self._bucket.asking(name):
                yield
        except UnreachableError:
            self._lease.spoil()
            raise


class _ObjectSink:
    """Holds one pack in memory, so that an upload is begun only when it can be finished."""

    def __init__(self, bucket: Bucket, name: str) -> None:
        self._bucket = bucket
        self._name = name
        self._content = bytearray()

    def write(self, *pieces: Bytes) -> None:
        for piece in pieces:
            self._content += piece

    def finish(self) -> None:
        client = self._bucket.bulk if len(self._content) > _BULK_BYTES else self._bucket.quick
        with self._bucket.asking(self._name):
            client.put(self._name, self._content, max_concurrency=_PARALLEL)

    def close(self) -> None:
        self._content = bytearray()


def _join(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name
