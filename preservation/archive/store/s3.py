"""A store in an S3-compatible bucket, through obstore. Creation is conditional (If-None-Match).

The endpoint, region and credentials come from the usual AWS_* environment variables.
"""

import os
import re
import secrets
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from functools import partial
from itertools import chain
from threading import Lock
from typing import IO, Any

from preservation.archive.store.base import INCOMING, StoreError
from preservation.basics.content import IN_MEMORY, BytesPiece, Piece
from preservation.basics.errors import UsageError

try:
    import obstore
    from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError
    from obstore.store import S3Store as Bucket
except ImportError:
    raise UsageError(
        "An s3:// store needs the `s3` extra: pip install '.[s3]' in the source."
    ) from None

_IN_ONE_REQUEST = 8 << 20
_PART = 5 << 20  # the least that S3 allows
_UPLOADS = f"{INCOMING}/uploads"
# An empty file has no first byte, and some services answer with the whole of a small one.
_NO_RANGE = re.compile(r"InvalidRange|416 Range|non-partial")
_URL = re.compile(r"s3://(?P<bucket>[\w.-]+)(?P<prefix>(/(?!\.\.?(/|$))[^/@?#\x00-\x1f]+)*)/*")

BLOCK = IN_MEMORY


class SpooledPiece:
    """A large file, downloaded as far as it is read, and each block only once.

    The blocks wait in a temporary file that has no name, and so goes with the process.
    """

    def __init__(self, size: int, first_block: bytes, fetch: Callable[[int, int], bytes]) -> None:
        """`fetch` gives the bytes from a start to an end."""
        self.size = size
        self._fetch = fetch
        self._spool: IO[bytes] | None = None
        self._spooled: set[int] = set()
        self._newest = 0, first_block  # it serves also where the disk has no room
        self._lock = Lock()  # two hashes may be made side by side

    def read(self, start: int, length: int) -> bytes:
        end = min(start + length, self.size)
        blocks = range(start // BLOCK, (end - 1) // BLOCK + 1) if start < end else ()
        return b"".join(
            self._within(each, max(start, each * BLOCK), min(end, (each + 1) * BLOCK))
            for each in blocks
        )

    def _within(self, block: int, start: int, end: int) -> bytes:
        offset = block * BLOCK
        with self._lock:
            if self._spool and block in self._spooled:
                return os.pread(self._spool.fileno(), end - start, start)
            if self._newest[0] != block:
                self._set_down(*self._newest)
                self._newest = block, self._fetch(offset, min(self.size, offset + BLOCK))
            return self._newest[1][start - offset : end - offset]

    def _set_down(self, block: int, data: bytes) -> None:
        """If that fails, the block is downloaded again when it is needed."""
        with suppress(OSError):
            self._spool = self._spool or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            if os.pwrite(self._spool.fileno(), data, block * BLOCK) == len(data):
                self._spooled.add(block)

    def __del__(self) -> None:
        if self._spool:
            self._spool.close()


class S3Store:
    def __init__(self, url: str) -> None:
        parts = _URL.fullmatch(url)
        if parts is None:  # it is not repeated, since it may hold a key
            raise UsageError("Write the store as s3://bucket/prefix, and set AWS_* for the rest.")
        check_environment()
        self._url = url.rstrip("/")
        self._copies_conditionally = False  # until a trial has shown it
        with self._explained():
            self._bucket = Bucket(
                parts["bucket"],
                prefix=parts["prefix"].strip("/") or None,
                copy_if_not_exists="multipart",
                retry_config={"max_retries": 3, "retry_timeout": timedelta(seconds=30)},
            )

    def __str__(self) -> str:
        return self._url

    def create(self, key: str, chunks: Iterable[bytes]) -> bool:
        rest, start, size = iter(chunks), [], 0
        for chunk in rest:
            start.append(chunk)
            if (size := size + len(chunk)) > _IN_ONE_REQUEST:
                return self._create_in_parts(key, chain(start, rest))
        body = b"".join(start)
        put = partial(obstore.put, self._bucket, key, body, mode="create", use_multipart=False)
        return self._if_absent(key, put)

    def get(self, key: str) -> Piece | None:
        with self._explained():
            try:
                found = self._first_block(key)
            except FileNotFoundError as error:
                if _cause(error) == "NoSuchBucket":
                    raise
                return None
            size, data = found.meta["size"], bytes(found.bytes())
        if len(data) == size:
            return BytesPiece(data)
        return SpooledPiece(size, data, partial(self._read_range, key))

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

    def sweep(self, before: datetime) -> None:
        with suppress(StoreError), self._explained():  # write-once storage may refuse
            uploads = (each for page in obstore.list(self._bucket, _UPLOADS) for each in page)
            if old := [each["path"] for each in uploads if each["last_modified"] < before]:
                obstore.delete(self._bucket, old)

    def _create_in_parts(self, key: str, chunks: Iterable[bytes]) -> bool:
        """obstore cannot make such an upload conditional, but it can the copy that follows."""
        self._require_conditional_copy()
        with self._upload(chunks) as upload:
            return self._copy_if_absent(upload, key)

    def _require_conditional_copy(self) -> None:
        """A service may heed the condition on a single request, and not on one in parts."""
        if self._copies_conditionally:
            return
        with self._upload([b"first"]) as first, self._upload([b"second"]) as second:
            if self._copy_if_absent(second, first):
                raise StoreError(
                    f"The store {self} overwrites where an upload in parts is told to create only "
                    f"if absent, so it cannot take a file of over {_IN_ONE_REQUEST >> 20} MiB. "
                    "Choose another."
                )
        self._copies_conditionally = True

    @contextmanager
    def _upload(self, chunks: Iterable[bytes]) -> Iterator[str]:
        """The key under which the bytes lie, until the block ends."""
        key = f"{_UPLOADS}/{secrets.token_hex(12)}"
        try:
            with self._explained():
                obstore.put(self._bucket, key, iter(chunks), chunk_size=_PART, max_concurrency=2)
            yield key
        finally:
            with suppress(StoreError), self._explained():  # write-once storage may refuse
                obstore.delete(self._bucket, key)

    def _copy_if_absent(self, source: str, key: str) -> bool:
        copy = partial(obstore.copy, self._bucket, source, key, overwrite=False)
        return self._if_absent(key, copy)

    def _if_absent(self, key: str, write: Callable[[], object]) -> bool:
        with self._explained():
            try:
                write()
            except (AlreadyExistsError, PreconditionError):
                # obstore says the same of a 409, after which nothing may be stored at all.
                if self.get(key) is None:
                    raise
                return False
        return True

    def _first_block(self, key: str) -> "obstore.GetResult":
        try:
            return obstore.get(self._bucket, key, options={"range": (0, IN_MEMORY)})
        except BaseError as error:
            if not _NO_RANGE.search(str(error)):
                raise
        return obstore.get(self._bucket, key)

    def _read_range(self, key: str, start: int, end: int) -> bytes:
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
