"""A store in an S3-compatible bucket, through obstore. Creation is conditional (If-None-Match).

The endpoint, region and credentials come from the usual AWS_* environment variables.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import lru_cache
from typing import Any

from preservation.archive.store.base import StoreError
from preservation.content import CHUNK, IN_MEMORY, BytesPiece, Piece
from preservation.errors import UsageError

try:
    import obstore
    from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError
    from obstore.store import S3Store as Bucket
except ImportError:
    raise UsageError(
        "An s3:// store needs the `s3` extra: pip install '.[s3]' in the source."
    ) from None

_BLOCK = 4 * CHUNK
_URL = re.compile(r"s3://(?P<bucket>[\w.-]+)(?P<prefix>(/(?!\.\.?(/|$))[^/@?#\x00-\x1f]+)*)/*")


class S3Store:
    def __init__(self, url: str) -> None:
        parts = _URL.fullmatch(url)
        if parts is None:  # it is not repeated, since it may hold a key
            raise UsageError("Write the store as s3://bucket/prefix, and set AWS_* for the rest.")
        check_environment()
        self._url = url.rstrip("/")
        with self._explained():
            self._bucket = Bucket(
                parts["bucket"],
                prefix=parts["prefix"].strip("/") or None,
                retry_config={"max_retries": 3, "retry_timeout": timedelta(seconds=30)},
            )

    def __str__(self) -> str:
        return self._url

    def create(self, key: str, chunks: Iterable[bytes]) -> bool:
        body = bytearray()
        for chunk in chunks:
            body += chunk
        with self._explained():
            try:
                # In one request: obstore cannot make an upload in parts conditional.
                obstore.put(self._bucket, key, body, mode="create", use_multipart=False)
            except (AlreadyExistsError, PreconditionError):
                # obstore says the same of a 409, after which nothing may be stored at all.
                if self.get(key) is None:
                    raise
                return False
        return True

    def get(self, key: str) -> Piece | None:
        with self._explained():
            try:
                found = obstore.get(self._bucket, key)
            except FileNotFoundError as error:
                if _cause(error) == "NoSuchBucket":
                    raise
                return None
            size = found.meta["size"]
            if size > IN_MEMORY:
                return _RemotePiece(self, key, size)
            return BytesPiece(bytes(found.bytes()))

    def names(self, folder: str) -> list[str]:
        with self._explained():
            listing: Any = obstore.list_with_delimiter(self._bucket, folder or None)
        paths = [*listing["common_prefixes"], *(each["path"] for each in listing["objects"])]
        return sorted(path.rpartition("/")[2] for path in paths)

    def keys(self, folder: str) -> list[str]:
        with self._explained():
            return sorted(
                each["path"] for page in obstore.list(self._bucket, folder) for each in page
            )

    def remove(self, key: str) -> None:
        keys = [key, *self.keys(key)]
        with self._explained():
            obstore.delete(self._bucket, keys)

    def read_range(self, key: str, start: int, end: int) -> bytes:
        with self._explained():
            return bytes(obstore.get_range(self._bucket, key, start=start, end=end))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError, NotImplementedError) as error:
            raise StoreError(
                f"The store {self} failed ({_cause(error)}); check the bucket, the network, "
                "the AWS_* variables, and that the service supports conditional writes."
            ) from None


def _cause(error: Exception) -> str:
    """Only a code, since the rest of a reply may quote the access key."""
    found = re.search(r"(?<=<Code>)[A-Za-z]+(?=</Code>)|TimedOut|ConnectionRefused", str(error))
    return found[0] if found else type(error).__name__


def check_environment() -> None:
    """obstore panics on these slips."""
    for name, value in os.environ.items():
        if name.startswith("AWS_") and not value.isprintable():
            raise UsageError(f"{name} holds a line break or another control character; remove it.")
        if name in ("AWS_ENDPOINT", "AWS_ENDPOINT_URL") and not re.fullmatch(
            r"https?://[!-~]+", value
        ):
            raise UsageError(f"Write {name} as an address that starts with https:// or http://.")


class _RemotePiece:
    """Read in blocks, since a PDF parser asks for a few bytes at a time."""

    def __init__(self, store: S3Store, key: str, size: int) -> None:
        self.size = size
        self._block = lru_cache(maxsize=4)(
            lambda index: store.read_range(key, index * _BLOCK, min(size, (index + 1) * _BLOCK))
        )

    def read(self, start: int, length: int) -> bytes:
        end = min(start + length, self.size)
        blocks = range(start // _BLOCK, (end - 1) // _BLOCK + 1) if start < end else ()
        return b"".join(
            self._block(i)[max(0, start - i * _BLOCK) : end - i * _BLOCK] for i in blocks
        )
