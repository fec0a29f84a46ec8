"""The certificates, CRLs and OCSP responses that hash trees and the ledger name by SHA-256."""

from preservation.archive.store import layout, repairs
from preservation.archive.store.base import Store, read_bytes
from preservation.x509.certificate import fingerprint


def save(store: Store, piece: bytes) -> None:
    """A damaged copy is replaced."""
    sha256 = fingerprint(piece)
    if read(store, sha256) is None:
        repairs.put_back(store, layout.data_key(sha256), layout.VALIDATION_DATA, [piece])


def read(store: Store, sha256: str) -> bytes | None:
    """None if it is missing or damaged."""
    piece = read_bytes(store, layout.data_key(sha256)) if layout.is_id(sha256) else None
    return piece if piece and fingerprint(piece) == sha256 else None
