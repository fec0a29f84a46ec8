"""Decrypts a file's objects, and encrypts ours in the same way, with pyHanko's security handlers."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.crypt import AuthStatus, StandardSecurityHandler

from preservation.errors import PasswordNeededError, UnsupportedEncryptionError
from preservation.formats.pdf.syntax.filters import DecodeError
from preservation.formats.pdf.syntax.objects import Dictionary, IndirectObject, Reference, Stream
from preservation.formats.pdf.syntax.writer import is_clear, serialise


class Encryption:
    def __init__(self, settings: Dictionary, first_id: bytes, passwords: Sequence[str]) -> None:
        """`settings` is the encryption dictionary, with its references resolved."""
        self.settings = settings
        for password in ("", *passwords):
            self._handler = _handler(settings)
            with suppress(Exception):  # a password that this kind of encryption cannot spell
                if self._handler.authenticate(password, first_id).status is not AuthStatus.FAILED:
                    return
        raise PasswordNeededError(
            "It is encrypted; unlock it with its password, or add that to the `passwords_file`."
        )

    def for_strings(self, owner: Reference) -> Callable[[bytes], bytes]:
        return _cipher(self._handler.get_string_filter(), owner)

    def for_stream(self, owner: Reference) -> Callable[[bytes], bytes]:
        return _cipher(self._handler.get_stream_filter(), owner)

    def with_plain_strings(self, found: IndirectObject) -> IndirectObject:
        damage = found.damage

        def plain(value: Any) -> Any:
            nonlocal damage
            if isinstance(value, bytes):
                with suppress(DecodeError), _decrypting():
                    return _plain(self._handler.get_string_filter(), found.reference, value)
                damage = damage or "a string is not encrypted"
            if isinstance(value, list):
                return [plain(each) for each in value]
            if isinstance(value, dict):
                return {k: v if is_clear(value, k) else plain(v) for k, v in value.items()}
            if isinstance(value, Stream) and value.entries.get("/Type") != "/XRef":
                return replace(value, entries=plain(value.entries))
            return value

        value = plain(found.value)
        return replace(found, value=value, damage=damage)

    def plain_data(self, stream: Stream, data: bytes, crypt_filter: str | None) -> bytes:
        kind = stream.entries.get("/Type")
        is_open_metadata = kind == "/Metadata" and self.settings.get("/EncryptMetadata") is False
        if kind == "/XRef" or is_open_metadata or crypt_filter == "/Identity":
            return data
        with _decrypting():
            if kind == "/EmbeddedFile" and crypt_filter is None:
                return _plain(self._handler.get_embedded_file_filter(), stream.owner, data)
            name = generic.NameObject(crypt_filter) if crypt_filter else None
            return _plain(self._handler.get_stream_filter(name), stream.owner, data)


def _handler(settings: Dictionary) -> StandardSecurityHandler:
    with suppress(Exception):
        source = io.BytesIO(serialise(settings) + b"\n")
        handler = StandardSecurityHandler.build(
            generic.DictionaryObject.read_from_stream(source, generic.Reference(0, 0))
        )
        if isinstance(handler, StandardSecurityHandler):
            return handler
    raise UnsupportedEncryptionError(
        "It is encrypted for certificate holders or in a way that is not supported; "
        "get a copy that opens with a password."
    )


@contextmanager
def _decrypting() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise DecodeError from error


def _plain(crypt_filter: Any, owner: Reference, data: bytes) -> bytes:
    key = crypt_filter.derive_object_key(owner.number, owner.generation)
    return bytes(crypt_filter.decrypt(key, data)) if data else b""


def _cipher(crypt_filter: Any, owner: Reference) -> Callable[[bytes], bytes]:
    key = crypt_filter.derive_object_key(owner.number, owner.generation)
    return lambda plain: bytes(crypt_filter.encrypt(key, plain))
