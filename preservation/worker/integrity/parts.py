"""Is each part of a document sound? Renewal, fixity, `verify`, `recover` and `rebuild` all ask here.

A part that contradicts a recorded hash is damaged. One with the hash that the ledger records is sound:
it was read back when it was made, and the reader and its rules may have changed since. Any other part
must read back now. An export only compares hashes with the database (`archive/store/assembly.py`).
"""

import errno
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Self

from preservation.archive.documents import catalog
from preservation.archive.documents.catalog import Part
from preservation.archive.inventory import DocumentInventory, inventory_of
from preservation.archive.management.tombstones import refuse_deleted
from preservation.archive.repository import Repository
from preservation.archive.store import layout, repairs
from preservation.archive.store.assembly import remedy
from preservation.archive.store.base import Store, StoreError
from preservation.basics.content import Content, Piece, sha256_of
from preservation.basics.errors import BlockedError, UnreadableError
from preservation.formats.file_types import TypedContent
from preservation.formats.interface import SignedFile
from preservation.formats.readback import UnsoundRevisionError, read_back, read_revision
from preservation.formats.registry import read_document
from preservation.text import as_clause
from preservation.worker.batches import PARSING
from preservation.worker.findings import Finding, FindingKind, restored

_ANOTHER_REVISION = (
    "It is a sound revision, but another than the store's. To keep it as a document of its own, put "
    "it together as README.txt says and `add` it. Then run `preservation recover {} --accept-loss` "
    "to go on with the store's."
)


@dataclass
class StoredRevision:
    """A document up to one of its parts."""

    content: TypedContent
    file: SignedFile | None = None  # once it has been read

    @property
    def last_part(self) -> Content:
        return Content(self.content.pieces[-1:])

    def read(self, passwords: Sequence[str]) -> SignedFile:
        if self.file is None:
            with PARSING:
                self.file = read_document(self.content, passwords)
        return self.file


class Health(Enum):
    SOUND = auto()
    MISSING = auto()
    DAMAGED = auto()
    UNREADABLE = auto()  # the disk fails there, so its bytes cannot even be set aside
    UNKNOWN = auto()  # no hash is recorded, and what it builds on cannot be read


@dataclass(frozen=True)
class Diagnosis:
    """Of one part in one store."""

    health: Health
    piece: Piece | None = None
    revision: StoredRevision | None = None  # if it is sound, and so is all that it builds on
    fault: str = ""  # follows the part's name in a sentence
    obstacle: BlockedError | None = None  # what kept it from being read back

    @property
    def is_bad(self) -> bool:
        return self.health in (Health.MISSING, Health.DAMAGED, Health.UNREADABLE)


@dataclass
class CheckedParts:
    revisions: list[StoredRevision] = field(default_factory=list)  # up to the first unsound part
    in_store: list[Finding] = field(default_factory=list)
    in_replica: list[Finding] = field(default_factory=list)
    obstacle: BlockedError | None = None  # what keeps the next part from being read back


@dataclass(frozen=True)
class PartChecker:
    repository: Repository
    inventory: DocumentInventory
    recorded: Sequence[Part]  # in the database
    passwords: Sequence[str]
    other_hashes: Sequence[str] = ()  # that the caller will need, worked out on the way

    @classmethod
    def of(cls, repository: Repository, document_id: str, passwords: Sequence[str]) -> Self:
        with repository.database.read() as connection:
            recorded = catalog.parts_of(connection, document_id)
        return cls(repository, inventory_of(repository, document_id), recorded, passwords)

    def check(self, *, repair: bool, also_replica: bool = False) -> CheckedParts:
        """Goes through all parts that anyone knows of, and any that follow them in the store.

        The replica is read where the store fails. With `also_replica`, it is checked as well.
        """
        store, replica = self.repository.store, self.repository.available_replica
        checked, number = CheckedParts(), 0
        before: StoredRevision | None = None
        has_parted = False  # the replica has gone on with other revisions
        while number < self._known or self.inventory.part_name(number) in self.inventory.stored:
            ours = best = self._diagnose_in(store, number, before)
            checks_copy = also_replica and number < len(self.recorded) and not has_parted
            if replica and (ours.is_bad or checks_copy):
                theirs = self._diagnose_in(replica, number, before)
                if checks_copy and (why := self._why_kept_in_replica(theirs, before)):
                    has_parted, path = True, f"{replica}/{self.inventory.part_key(number)}"
                    checked.in_replica.append(
                        Finding(FindingKind.DAMAGED, path, why, self.inventory.id)
                    )
                elif checks_copy and not self._awaits_copy(theirs):
                    checked.in_replica += self._settle(replica, number, theirs, ours, repair)
                if ours.is_bad and not theirs.is_bad:
                    best = theirs
            checked.in_store += self._settle(store, number, ours, best, repair)
            if best.revision and len(checked.revisions) == number:
                checked.revisions.append(best.revision)
            checked.obstacle = checked.obstacle or best.obstacle
            before, number = best.revision, number + 1
        checked.in_store += self._gap_at(number)
        return checked

    def revisions_in(self, store: Store) -> list[StoredRevision]:
        """As far as they follow one another there, even if other revisions are recorded."""
        revisions: list[StoredRevision] = []
        while True:
            before = revisions[-1] if revisions else None
            found = self._diagnose_in(store, len(revisions), before)
            if found.obstacle:
                raise found.obstacle
            revision = found.revision or self._as_another_revision(found, before)
            if revision is None:
                return revisions
            revisions.append(revision)

    def diagnose(
        self, number: int, piece: Piece | None, before: StoredRevision | None
    ) -> Diagnosis:
        """`before` is the sound revision that the part builds on, if there is one."""
        if piece is None:
            return Diagnosis(Health.MISSING, fault="is missing")
        recorded = self.recorded[number] if number < len(self.recorded) else None
        logged = self.inventory.logged.revisions.get(number) if number else self.inventory.id
        content = self._content_with(number, piece, before)

        is_whole_file = content is not None and content.size == piece.size
        part_hash = content.sha256() if content and is_whole_file else sha256_of(piece)
        if recorded and part_hash != recorded.part_sha256:
            return Diagnosis(Health.DAMAGED, piece, fault="is damaged")
        if content is None:
            return Diagnosis(Health.SOUND if recorded else Health.UNKNOWN, piece)
        if recorded and content.sha256() != recorded.sha256:
            return Diagnosis(Health.DAMAGED, piece, fault="is damaged")
        if logged and content.sha256() != logged:
            fault = "is damaged, or is another revision than the ledger records"
            return Diagnosis(Health.DAMAGED, piece, fault=fault)
        if logged:
            return Diagnosis(Health.SOUND, piece, StoredRevision(content))

        try:
            file = read_back(before.read(self.passwords), _bytes_of(piece)) if before else None
        except (UnsoundRevisionError, UnreadableError) as error:
            fault = f"is no sound revision: {as_clause(str(error))}"
            return Diagnosis(Health.DAMAGED, piece, fault=fault)
        except BlockedError as error:
            if not recorded:
                return Diagnosis(Health.UNKNOWN, piece, obstacle=error)
            file = None  # without its password, the database's hash is all there is to go by
        if file is None and not recorded:
            return Diagnosis(Health.UNKNOWN, piece)
        return Diagnosis(Health.SOUND, piece, StoredRevision(content, file))

    @property
    def _known(self) -> int:
        return max(self.inventory.parts, len(self.recorded))

    def _diagnose_in(self, store: Store, number: int, before: StoredRevision | None) -> Diagnosis:
        try:
            return self.diagnose(number, store.get(self.inventory.part_key(number)), before)
        except (StoreError, OSError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if getattr(cause, "errno", None) != errno.EIO:  # the whole store may be away
                raise
            return Diagnosis(Health.UNREADABLE, fault="cannot be read from its disk")

    def _content_with(
        self, number: int, piece: Piece, before: StoredRevision | None
    ) -> TypedContent | None:
        """The document up to this part. None if the part is appended to an unsound one."""
        if number and self.inventory.file_type.appends:
            return before.content.updated(piece) if before else None
        content = TypedContent(Content([piece]), self.inventory.file_type)
        content.hash_side_by_side({"sha256", *self.other_hashes})
        return content

    def _as_another_revision(
        self, found: Diagnosis, before: StoredRevision | None
    ) -> StoredRevision | None:
        """A part that counts as damaged may be a revision that another history has made."""
        if found.health is not Health.DAMAGED or found.piece is None or before is None:
            return None
        try:
            file = read_revision(before.read(self.passwords), _bytes_of(found.piece))
        except (UnsoundRevisionError, UnreadableError):
            return None
        return StoredRevision(before.content.updated(found.piece), file)

    def _why_kept_in_replica(self, found: Diagnosis, before: StoredRevision | None) -> str | None:
        """A part of the replica that is, or may be, a sound revision is never replaced."""
        try:
            if self._as_another_revision(found, before):
                return _ANOTHER_REVISION.format(self.inventory.id[:12])
        except BlockedError as error:
            return f"It differs from the store's, and cannot be checked yet. {error}"
        return None

    def _gap_at(self, number: int) -> list[Finding]:
        """A new part must never fill the place of a lost one, which later parts build on."""
        inventory = self.inventory
        last = layout.part_count(inventory.stored) - 1
        if last <= number:
            return []
        lost, later = inventory.part_name(number), inventory.part_name(last)
        detail = (
            f"{lost} is missing though {later} is there. If that is no revision, move it away; "
            f"otherwise {remedy(inventory.id)}."
        )
        path = f"{self.repository.store}/{inventory.part_key(number)}"
        return [Finding(FindingKind.MISSING, path, detail, inventory.id)]

    def _awaits_copy(self, in_replica: Diagnosis) -> bool:
        row = self.inventory.row
        return in_replica.health is Health.MISSING and row is not None and row.needs_copy

    def _settle(
        self, store: Store, number: int, found: Diagnosis, other: Diagnosis, repair: bool
    ) -> list[Finding]:
        """Repairs a bad part from the other store if it may and can, or else tells of it."""
        repository, document_id = self.repository, self.inventory.id
        key = self.inventory.part_key(number)
        # The next attempt at the document is blocked by the obstacle, and raises the alert.
        if found.obstacle:
            detail = f"No one has recorded it, and it cannot be checked yet. {found.obstacle}"
            return [Finding(FindingKind.LEFTOVER, f"{store}/{key}", detail, document_id)]
        if not found.is_bad:
            return []
        has_sound_copy = other.health is Health.SOUND
        if repair and has_sound_copy and other.piece and found.health is not Health.UNREADABLE:
            refuse_deleted(repository, document_id)
            repairs.put_back(store, key, document_id, Content([other.piece]).chunks())
            source = repository.replica if store is repository.store else repository.store
            return [restored(f"{store}/{key}", source, document_id)]
        kind = FindingKind.MISSING if found.health is Health.MISSING else FindingKind.DAMAGED
        if has_sound_copy and found.health is Health.UNREADABLE:
            step = "move it away, and restore it with `verify --repair`"
        elif has_sound_copy:
            step = "restore it with `verify --repair`"
        elif other.obstacle:
            step = f"the replica's cannot be checked yet: {as_clause(str(other.obstacle))}"
        elif number >= self._known:
            kind, step = FindingKind.STRAY, "restore it from a backup, or move it away"
        elif not repository.available_replica:
            step = f"if there is a replica, run `verify --repair`; otherwise {remedy(document_id)}"
        else:
            step = remedy(document_id)
        detail = f"{self.inventory.part_name(number)} {found.fault}; {step}."
        return [Finding(kind, f"{store}/{key}", detail, document_id)]


def _bytes_of(piece: Piece) -> bytes:
    return piece.read(0, piece.size)
