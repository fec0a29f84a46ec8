"""Takes certificates and revocation data that cannot be fetched. It trusts none of them."""

from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.named_files import OWN_SUPPLIED
from preservation.archive.repository import Repository
from preservation.basics.errors import UnreadableError, UsageError
from preservation.basics.files import write_atomically
from preservation.pki.anchors import read_validation_data

MAX_SIZE = 64 << 20


def supply(repository: Repository, name: str, data: bytes) -> list[str]:
    """Returns the SHA-256 of each certificate, CRL or OCSP response in `data`."""
    if repository.settings.cluster:
        raise UsageError("In a cluster, put it in the `supplied` folder of every machine.")
    try:
        items = read_validation_data(data)
    except UnreadableError:
        items = []
    if not items:
        raise UsageError(
            f"{name} holds no certificate, CRL or OCSP response; give one as PEM, DER or PKCS#7."
        )
    folder = repository.config.folder / OWN_SUPPLIED
    for item in items:
        write_atomically(folder / f"{item.fingerprint}.der", [item.der])
    hashes = [item.fingerprint for item in items]
    repository.record(NewEvent(EventKind.TRUST, "supplied", None, {"sha256": hashes}, name))
    return hashes
