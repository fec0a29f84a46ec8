"""Keeps what was read from a document's bytes, so that a renewal reads only its own revision.

It is a cache: an entry holds for one hash of the document and one version of the reading code.
Nothing in it depends on trust, policy or time, so every judgement is still made in full. `show`,
`inspect` and `verify` never use it.
"""

import hashlib
import io
import pickle
from typing import Any

from sqlalchemy import Connection, bindparam, select

from preservation.archive.database.code_version import CODE_VERSION
from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import Facts
from preservation.errors import UnreadableError
from preservation.evidence.model import Evidence

_LARGEST = 512 << 10  # a large CRL is better read from the file than kept twice

_SELECT = select(Facts.data).where(Facts.document_id == bindparam("id"))
# Only plain values can be built and only our parsers called, so a changed entry cannot run code.
_ALLOWED = {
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
    body = pickle.dumps(evidence)
    return _heading(sha256) + hashlib.sha256(body).digest() + body


def decode_facts(data: bytes | None, sha256: str) -> Evidence | None:
    heading = _heading(sha256)
    if not data or not data.startswith(heading):
        return None
    checksum, body = data[len(heading) :][:32], data[len(heading) + 32 :]
    if hashlib.sha256(body).digest() != checksum:
        return None
    try:
        evidence = _Reader(io.BytesIO(body)).load()
    except (pickle.UnpicklingError, UnreadableError):
        return None
    return evidence if isinstance(evidence, Evidence) else None


def were_too_large(data: bytes | None, sha256: str) -> bool:
    """The entry says no more than that this code has read these bytes."""
    return data == _heading(sha256)


def stored_facts(connection: Connection, document_id: str) -> bytes | None:
    return connection.scalar(_SELECT, {"id": document_id})


def store_facts(connection: Connection, document_id: str, data: bytes) -> None:
    connection.execute(
        upsert(connection, Facts, "data"), {"document_id": document_id, "data": data}
    )


def _data_size(evidence: Evidence) -> int:
    attached = sum(_data_size(each.evidence) for each in evidence.attachments)
    return attached + sum(len(item.der) for item in evidence.positions)


def _heading(sha256: str) -> bytes:
    return bytes.fromhex(CODE_VERSION + sha256)


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name in _ALLOWED.get(module, ()):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(name)
