"""Reaching an S3 bucket: its address, the settings in the environment, and what its failures mean."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any
from urllib.parse import urlsplit

from obstore import exceptions
from obstore.store import S3Store as Client

from blockprot.errors import InputError, UnreachableError
from blockprot.units import parse_duration

_TIMEOUT = "BLOCKPROT_S3_TIMEOUT"
_INSTANCE_ROLE = "BLOCKPROT_S3_INSTANCE_ROLE"
_BULK_PATIENCE = 8
"""A request that carries megabytes gets this many times the timeout."""

_CREDENTIALS = (
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
)
"""With none of these sets complete, the client would ask the cloud's metadata service."""

_URL = re.compile(r"s3://([A-Za-z0-9][\w.-]*)((?:/[^/\x00-\x1f\x7f]+)*)/*", re.ASCII)
_HEADER_SETTINGS = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION")


class RefusedError(UnreachableError):
    """The server answered, but not as one that holds this bucket for these credentials.

    A volume treats it as an outage, so that an expired key does not stop its writers.
    """

    exit_code = 2


class PastEndError(Exception):
    """A range starts after the end of its object."""


class Bucket:
    """The part of a bucket under one prefix."""

    def __init__(self, url: str) -> None:
        match = _URL.fullmatch(url)
        if not match or {".", ".."} & set(match[2].split("/")) or not url.isprintable():
            # The URL is left out, in case it holds credentials.
            raise InputError("An S3 repository is written s3://BUCKET or s3://BUCKET/PREFIX.")
        self._name, self._prefix = match[1], match[2].lstrip("/")
        self.url = url.rstrip("/")
        self._endpoint = _endpoint()
        _check_credentials(self.url)
        seconds = _timeout()
        self.quick = self._client(seconds)
        self.bulk = self._client(seconds * _BULK_PATIENCE)

    @contextmanager
    def asking(self, name: str) -> Iterator[None]:
        """Turns the client's errors into ours. Only the server's word that a key is absent means that it is."""
        try:
            yield
        except (exceptions.BaseError, OSError) as error:
            raise self._explain(error, f"{self.url}/{name}") from None

    def _client(self, seconds: float) -> Client:
        settings: Any = {"endpoint": self._endpoint} if self._endpoint else {}
        try:
            return Client(
                self._name,
                prefix=self._prefix or None,
                config=settings,
                client_options={
                    "allow_http": self._endpoint.startswith("http://"),
                    "connect_timeout": timedelta(seconds=min(seconds, 5)),
                    "timeout": timedelta(seconds=seconds),
                },
                retry_config={
                    "max_retries": 4,
                    "retry_timeout": timedelta(seconds=min(seconds, 10)),
                    "backoff": {
                        "init_backoff": timedelta(seconds=0.1),
                        "max_backoff": timedelta(seconds=2),
                        "base": 3,
                    },
                },
            )
        except exceptions.BaseError as error:
            raise InputError(f"The AWS_* settings are not usable: {_first_line(error)}.") from None

    def _explain(self, error: Exception, place: str) -> Exception:
        text = str(error)
        status = int(found[1]) if (found := re.search(r"status code: (\d{3})", text)) else None
        code = found[1] if (found := re.search(r"<Code>(\w{1,60})</Code>", text)) else None
        server = self._endpoint or "AWS"
        if isinstance(error, exceptions.AlreadyExistsError):
            return FileExistsError(errno.EEXIST, "File exists", place)
        if code == "NoSuchKey":
            return FileNotFoundError(errno.ENOENT, "No such object", place)
        if status == 416:
            return PastEndError()
        if code == "NoSuchBucket":
            return RefusedError(f"There is no bucket {self._name!r} at {server}; create it, or mend the URL.")
        if code in ("AuthorizationHeaderMalformed", "PermanentRedirect") or "without LOCATION" in text:
            return RefusedError(f"The bucket {self._name!r} is in another region; set AWS_REGION.")
        if status in (401, 403) or code in ("ExpiredToken", "InvalidToken"):
            return RefusedError(
                f"{server} refused access to {self.url} ({code or status}); check AWS_ACCESS_KEY_ID, "
                "AWS_SECRET_ACCESS_KEY and what they are allowed to do."
            )
        if status:
            reason = f"answered {status}{f' {code}' if code else ''}"
        else:
            reason = "timed out" if re.search("TimedOut|timed out", text) else "gave no usable answer"
            reason = "has a certificate that is not trusted" if "InvalidCertificate" in text else reason
        return UnreachableError(f"{self.url} is out of reach: {server} {reason}.")


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".")


def _endpoint() -> str:
    for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"):
        if value := os.environ.get(name):
            try:
                usable = re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w./~-]*)?", value, re.ASCII)
                if usable and urlsplit(value).hostname and urlsplit(value).port != 0:
                    return value.rstrip("/")
            except ValueError:
                pass
            raise InputError(f"{name} must be a URL such as https://s3.example.org or http://127.0.0.1:8333.")
    return ""


def _check_credentials(url: str) -> None:
    for name in _HEADER_SETTINGS:
        if not re.fullmatch(r"[!-~]*", os.environ.get(name, "")):
            raise InputError(f"{name} holds a space, a line break or another character that it cannot.")
    found = any(all(map(os.environ.get, names)) for names in _CREDENTIALS)
    if not found and os.environ.get(_INSTANCE_ROLE) != "1":
        raise InputError(
            f"There are no credentials for {url}; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or "
            f"{_INSTANCE_ROLE}=1 to ask this machine's metadata service for them."
        )


def _timeout() -> float:
    try:
        seconds = parse_duration(os.environ.get(_TIMEOUT) or "15s")
    except InputError:
        seconds = 0
    if not 0.1 <= seconds <= 50:
        raise InputError(f"{_TIMEOUT} must be a duration from 0.1s to 50s.")
    return seconds
