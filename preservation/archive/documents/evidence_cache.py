"""Keeps what was read from a document's bytes, so that a renewal reads only its own revision.

It is a cache: an entry holds for one hash of the document and one version of the reading code.
Nothing in it depends on trust, policy or time, so every judgement is still made in full. `show`,
`inspect` and `verify` never use it.
"""

import hashlib
import io
import pickle
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, select

from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import Facts
from preservation.archive.documents.code_version import CODE_VERSION
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import Evidence
from preservation.x509.certificate import in_use
from preservation.x509.revocation import Crl

_LARGEST = 512 << 10  # more validation data is better read from the file than kept twice
# A larger CRL is only named. Other documents have it too, so it is often in memory; if not, the
# file is read.
_LARGEST_CRL = 64 << 10

_SELECT = select(Facts.document_id, Facts.data).where(
    Facts.document_id.in_(bindparam("ids", expanding=True))
)
# Only plain values can be built and only our parsers called, so a changed entry cannot run code.
_ALLOWED = {
    __name__: {"_named_crl"},
    "datetime": {"datetime", "timedelta", "timezone"},
    "preservation.x509.algorithms": {"Algorithm"},
    "preservation.x509.certificate": {"read_attribute_certificate", "read_certificate"},
    "preservation.x509.revocation": {"read_crl", "read_ocsp"},
    "preservation.formats.cms": {"BareToken"},
    "preservation.evidence.findings": {"Fault", "Indication"},
    "preservation.evidence.model": {
        *("Attachment", "Change", "ChangeKind", "Evidence", "FieldLock", "Kind"),
        *("Signature", "Signed", "Token", "XmlPlace", "XmlTrait"),
    },
}


def encode_facts(evidence: Evidence, sha256: str) -> bytes:
    if _data_size(evidence) > _LARGEST:
        return _heading(sha256)
    output = io.BytesIO()
    _Writer(output).dump(evidence)
    body = output.getvalue()
    return _heading(sha256) + hashlib.sha256(body).digest() + body


def decode_facts(data: bytes | None, sha256: str) -> Evidence | None:
    if not (body := _sound_body(data, sha256)):
        return None
    try:
        evidence = _Reader(io.BytesIO(body)).load()
    except (pickle.UnpicklingError, UnreadableError):
        return None
    return evidence if isinstance(evidence, Evidence) else None


def are_current(data: bytes | None, sha256: str) -> bool:
    """This code has read these bytes, though the entry may be of no use in this process."""
    return data == _heading(sha256) or bool(_sound_body(data, sha256))


def facts_of(connection: Connection, ids: Sequence[str]) -> dict[str, bytes]:
    return {row.document_id: row.data for row in connection.execute(_SELECT, {"ids": ids})}


def store_facts(connection: Connection, facts: Mapping[str, bytes]) -> None:
    if rows := [{"document_id": key, "data": data} for key, data in facts.items()]:
        connection.execute(upsert(connection, Facts, "data"), rows)


def _data_size(evidence: Evidence) -> int:
    attached = sum(_data_size(each.evidence) for each in evidence.attachments)
    return attached + sum(len(item.der) for item in evidence.positions if not _is_only_named(item))


def _is_only_named(value: object) -> bool:
    return type(value) is Crl and len(value.der) > _LARGEST_CRL


def _named_crl(fingerprint: str) -> Crl:
    if not isinstance(found := in_use(fingerprint), Crl):
        raise UnreadableError("A large CRL must be read from the file.")
    return found


def _sound_body(data: bytes | None, sha256: str) -> bytes:
    heading = _heading(sha256)
    if not data or not data.startswith(heading):
        return b""
    checksum, body = data[len(heading) :][:32], data[len(heading) + 32 :]
    return body if hashlib.sha256(body).digest() == checksum else b""


def _heading(sha256: str) -> bytes:
    return bytes.fromhex(CODE_VERSION + sha256)


class _Writer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        return (_named_crl, (value.fingerprint,)) if _is_only_named(value) else NotImplemented


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name in _ALLOWED.get(module, ()):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(name)
