"""Decrypts a file's objects, and encrypts ours in the same way, with pyHanko's crypt filters."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import pikepdf
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.crypt import (
    SecurityHandlerVersion,
    StandardSecurityHandler,
    StandardSecuritySettingsRevision,
)
from pyhanko.pdf_utils.crypt.permissions import StandardPermissions

from preservation.basics.errors import PasswordNeededError, UnsupportedEncryptionError
from preservation.formats.pdf.syntax.filters import DecodeError
from preservation.formats.pdf.syntax.objects import Dictionary, IndirectObject, Reference, Stream
from preservation.formats.pdf.syntax.writer import is_clear, serialise

_UNSUPPORTED = (
    "It is encrypted for certificate holders or in a way that is not supported; "
    "get a copy that opens with a password."
)


class Encryption:
    def __init__(self, settings: Dictionary, first_id: bytes, passwords: Sequence[str]) -> None:
        """`settings` is the encryption dictionary, with its references resolved."""
        self.settings = settings
        key = _file_key(settings, first_id, ("", *passwords))
        try:
            self._handler: StandardSecurityHandler = _KeyedHandler(settings, key)
        except Exception:  # pyHanko has no one error for a crypt filter that it does not know
            raise UnsupportedEncryptionError(_UNSUPPORTED) from None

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


class _KeyedHandler(StandardSecurityHandler):
    """A file's crypt filters, with a key that was found elsewhere."""

    def __init__(self, settings: Dictionary, key: bytes) -> None:
        self._key = key
        super().__init__(
            SecurityHandlerVersion.from_number(settings["/V"]),
            StandardSecuritySettingsRevision.RC4_OR_AES128,  # the rest only checks passwords
            len(key),
            StandardPermissions.allow_everything(),
            odata=bytes(32),
            udata=bytes(32),
            crypt_filter_config=self.process_crypt_filters(_for_pyhanko(settings)),
        )

    def get_file_encryption_key(self) -> bytes:
        return self._key


def _file_key(settings: Dictionary, first_id: bytes, passwords: Sequence[str]) -> bytes:
    """qpdf lacks AES-GCM. pyHanko lacks revision 5, and refuses odd bits in /P or an odd /Length."""
    is_supported = False
    for password in passwords:
        for derive in (_key_by_pyhanko, _key_by_qpdf):
            with suppress(UnsupportedEncryptionError):
                if key := derive(settings, first_id, password):
                    return key
                is_supported = True
    if not is_supported:
        raise UnsupportedEncryptionError(_UNSUPPORTED)
    raise PasswordNeededError(
        "It is encrypted; unlock it with its password, or add that to the `passwords_file`."
    )


def _key_by_pyhanko(settings: Dictionary, first_id: bytes, password: str) -> bytes | None:
    handler = None
    with suppress(Exception):
        handler = StandardSecurityHandler.build(_for_pyhanko(settings))
    if not isinstance(handler, StandardSecurityHandler):
        raise UnsupportedEncryptionError(_UNSUPPORTED)
    with suppress(Exception):  # a wrong password, or one that this encryption cannot spell
        handler.authenticate(password, first_id)
        return handler.get_file_encryption_key()
    return None


def _key_by_qpdf(settings: Dictionary, first_id: bytes, password: str) -> bytes | None:
    """From an empty PDF with the same encryption, so that qpdf has nothing else to read."""
    trailer = {"/Root": Reference(1), "/Encrypt": settings, "/ID": [first_id, first_id]}
    empty = (
        b"%PDF-1.7\n1 0 obj <</Type /Catalog /Pages 2 0 R>> endobj\n"
        b"2 0 obj <</Type /Pages /Kids [3 0 R] /Count 1>> endobj\n"
        b"3 0 obj <</Type /Page /Parent 2 0 R>> endobj\n"
        b"trailer " + serialise(trailer)
    )
    encoding = "utf-8" if settings.get("/R") in (5, 6) else "pdfdoc"
    try:
        with pikepdf.open(io.BytesIO(empty), password=password.encode(encoding)) as opened:
            return opened.encryption.encryption_key
    except (pikepdf.PasswordError, UnicodeError):
        return None
    except (pikepdf.PdfError, ValueError, RuntimeError):
        raise UnsupportedEncryptionError(_UNSUPPORTED) from None


def _for_pyhanko(settings: Dictionary) -> generic.DictionaryObject:
    source = io.BytesIO(serialise(settings) + b"\n")
    parsed: generic.DictionaryObject = generic.DictionaryObject.read_from_stream(
        source, generic.Reference(0, 0)
    )
    return parsed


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
