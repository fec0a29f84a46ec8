"""Writes files so that neither a crash nor a power cut leaves half of one."""

import os
import secrets
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from preservation.basics.errors import PreservationError

AnyPath = str | os.PathLike[str]


def write_durably(path: Path, chunks: Iterable[bytes], mode: int = 0o666) -> None:
    """The file must be new."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    with os.fdopen(descriptor, "wb") as file:
        for chunk in chunks:
            file.write(chunk)
        file.flush()
        os.fsync(descriptor)


def write_atomically(path: Path, chunks: Iterable[bytes]) -> None:
    """It replaces any file of that name."""
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_durably(draft, chunks)
        draft.replace(path)
    except OSError as error:
        raise PreservationError(f"{path} cannot be written ({error.strerror}).") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
