"""Hashes by our names for them. It is light, so that any command may read the store."""

import hashlib
from typing import Any


def hasher(name: str) -> Any:
    return hashlib.shake_256() if name == "shake256" else hashlib.new(name)


def finish(state: Any) -> bytes:
    result: bytes = state.digest(64) if state.name == "shake_256" else state.digest()
    return result


def digest(name: str, data: bytes) -> bytes:
    state = hasher(name)
    state.update(data)
    return finish(state)
