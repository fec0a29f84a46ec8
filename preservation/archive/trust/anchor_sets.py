"""The operator's trust anchors in the store: every set that was in force, and since when.

    trust/certificates/<sha256>.der    each certificate that has ever been an anchor
    trust/sets/000001.json             a set of anchors; the highest number is in force

A set is written after the certificates that it names. Its event in the ledger holds all of it, so
a lost set never lets an older one, with an anchor since removed, come back into force.
"""

import json
import re
from collections.abc import Sequence

from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationError
from sqlalchemy import Connection, select

from preservation.archive.database.tables import Event
from preservation.archive.ledger.hash_chain import EventKind
from preservation.archive.store import layout
from preservation.archive.store.base import Store, StoreError, read_bytes
from preservation.evidence.terms import TrustPurpose
from preservation.x509.certificate import Certificate, fingerprint, read_certificate

CHANGED = "changed"  # the outcome of a `trust` event

_SETS = f"{layout.TRUST}/sets"


class AnchorUse(BaseModel):
    """Why a certificate is an anchor."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    purposes: tuple[TrustPurpose, ...] = ()  # given with `trust add`
    settings: tuple[str, ...] = ()  # a hash of each entry of `trust` that holds it

    @property
    def serves(self) -> frozenset[TrustPurpose]:
        return frozenset(TrustPurpose if self.settings else self.purposes)


class AnchorSet(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    version: int = 0  # 0 is the empty set that comes before the first
    since: AwareDatetime | None = None
    by: str = ""
    anchors: dict[str, AnchorUse] = {}  # by fingerprint

    def encode(self) -> bytes:
        return (json.dumps(self.model_dump(mode="json"), indent=1, sort_keys=True) + "\n").encode()

    def serves(self, anchor: str) -> frozenset[TrustPurpose]:
        return self.anchors.get(anchor, AnchorUse()).serves

    def minus(self, other: "AnchorSet") -> list[str]:
        """The anchors that have some purpose here and not in the other."""
        return sorted(each for each in self.anchors if self.serves(each) - other.serves(each))


def set_key(version: int) -> str:
    return f"{_SETS}/{version:06}.json"


def certificate_key(anchor: str) -> str:
    return f"{layout.TRUST}/certificates/{anchor}.der"


def logged_sets(connection: Connection) -> list[AnchorSet]:
    """Oldest first."""
    changes = select(Event.detail).where(Event.kind == EventKind.TRUST, Event.outcome == CHANGED)
    details = connection.scalars(changes.order_by(Event.id))
    sets = (AnchorSet.model_validate(each["in_force"]) for each in details if "in_force" in each)
    return sorted({each.version: each for each in sets}.values(), key=lambda each: each.version)


def stored_sets(store: Store, after: int) -> list[AnchorSet]:
    names = (re.fullmatch(r"(\d{6})\.json", name) for name in store.names(_SETS))
    versions = [int(found[1]) for found in names if found]
    return [_read_set(store, version) for version in versions if version > after]


def stored_certificate(stores: Sequence[Store], anchor: str) -> Certificate | None:
    """None if no store has it undamaged."""
    for store in stores:
        der = read_bytes(store, certificate_key(anchor))
        if der and fingerprint(der) == anchor:
            return read_certificate(der)
    return None


def _read_set(store: Store, version: int) -> AnchorSet:
    try:
        found = AnchorSet.model_validate_json(read_bytes(store, set_key(version)) or b"")
    except ValidationError:
        found = AnchorSet()
    if found.version != version:
        raise StoreError(
            f"{set_key(version)} in the store is damaged; restore it from a backup, or move it "
            "away and check `preservation trust list`."
        )
    return found
