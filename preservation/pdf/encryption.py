"""Encrypts what we append as the rest of the file is encrypted, with pyHanko's security handlers."""

import io
from collections.abc import Callable
from typing import Any

from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.crypt import AuthStatus, SecurityHandler

from preservation.errors import BlockedError
from preservation.pdf.revision import Revision, members
from preservation.pdf.syntax import Reference, inlined


class Encryptor:
    def __init__(self, revision: Revision) -> None:
        trailer = revision.pdf.trailer
        if "/AuthCode" in trailer:
            raise BlockedError(
                "It is sealed with a PDF MAC (ISO 32004), which a time-stamp from this version "
                "would break; get a copy without one."
            )
        source = io.BytesIO(inlined(trailer.Encrypt) + b"\n")
        settings = generic.read_object(source, generic.Reference(0, 0))
        assert isinstance(settings, generic.DictionaryObject)
        self._handler = SecurityHandler.build(settings)
        first_id = next(map(bytes, members(trailer.get("/ID"))), b"")
        if self._handler.authenticate(revision.password, first_id).status is AuthStatus.FAILED:
            raise BlockedError("Its password opens it but cannot extend it; try its other one.")

    def for_strings(self, owner: Reference) -> Callable[[bytes], bytes]:
        return _cipher(self._handler.get_string_filter(), owner)

    def for_stream(self, owner: Reference) -> Callable[[bytes], bytes]:
        return _cipher(self._handler.get_stream_filter(), owner)


def _cipher(crypt_filter: Any, owner: Reference) -> Callable[[bytes], bytes]:
    key = crypt_filter.derive_object_key(owner.number, owner.generation)
    return lambda plain: bytes(crypt_filter.encrypt(key, plain))
