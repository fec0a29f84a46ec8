"""The certificates at the top of the documents' untrusted chains.

Many documents have the same few, so they share one set of rows, which `Document.untrusted` names.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sqlalchemy import Connection, delete, exists, select

from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import Document, UntrustedCertificate
from preservation.x509.certificate import fingerprint

if TYPE_CHECKING:
    from preservation.evidence.causes import ChainTop


def id_of(tops: "Sequence[ChainTop]") -> str | None:
    facts = " ".join(f"{t.certificate.fingerprint} {t.purpose} {t.is_needed}" for t in tops)
    return fingerprint(facts.encode())[:24] if tops else None


def save(connection: Connection, tops: "Sequence[ChainTop]") -> None:
    set_id = id_of(tops)
    rows = [
        {
            "set_id": set_id,
            "fingerprint": top.certificate.fingerprint,
            "purpose": top.purpose,
            "is_needed": top.is_needed,
            "is_root": top.is_root,
            "name": top.certificate.name,
            "der": top.certificate.der,
        }
        for top in tops
    ]
    if rows:
        connection.execute(upsert(connection, UntrustedCertificate), rows)


def erase_unused(connection: Connection) -> None:
    """A chain's top may be the signer's own certificate, which names a person."""
    in_use = exists().where(Document.untrusted == UntrustedCertificate.set_id)
    connection.execute(delete(UntrustedCertificate).where(~in_use))


def der_of(connection: Connection, wanted: str) -> bytes | None:
    """The bytes are hashed again, since whoever asks is about to trust them."""
    query = select(UntrustedCertificate.der).where(UntrustedCertificate.fingerprint == wanted)
    return next((der for der in connection.scalars(query) if fingerprint(der) == wanted), None)
