"""Goes through a PDF from one revision to the next, and gathers its evidence on the way."""

from collections.abc import Sequence
from dataclasses import replace

from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import (
    Change,
    ChangeKind,
    Evidence,
    Kind,
    Signature,
    ValidationItem,
)
from preservation.formats.pdf.changes.difference import Difference
from preservation.formats.pdf.changes.form import empty_field_added
from preservation.formats.pdf.changes.hidden_text import hidden_text
from preservation.formats.pdf.changes.rules import compare, has_other_encryption
from preservation.formats.pdf.dss import may_have_lost_entries, read_dss
from preservation.formats.pdf.embedded.attachments import Reader, follow_attachments
from preservation.formats.pdf.embedded.files import embedded_files
from preservation.formats.pdf.embedded.reembedding import augmented_streams
from preservation.formats.pdf.embedded.xml_history import follow_xml
from preservation.formats.pdf.fields import SignatureEntry, find_entries, read_entry
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.file import DamagedFileError
from preservation.formats.pdf.syntax.filters import DecodeError
from preservation.formats.pdf.trees import Field
from preservation.formats.pdf.update_reader import Update, next_update, padding_flaws, reopened
from preservation.x509.certificate import Certificate

MAX_SIGNATURES = 1000
MAX_UPDATES = 5000

_SMALL_SIZE = "a revision stated too small a /Size, so a strict viewer may leave objects out"

# With nothing but these, no attachment and no widget outside the form has changed.
_ROUTINE = {
    *(ChangeKind.VALIDATION_DATA, ChangeKind.TIMESTAMP, ChangeKind.METADATA),
    *(ChangeKind.SIGNATURE, ChangeKind.FORM_VALUE, ChangeKind.OVERWRITTEN, ChangeKind.RESAVED),
}


class History:
    def __init__(
        self, revision: PdfRevision, evidence: Evidence, content: Content, read: Reader
    ) -> None:
        """`evidence` is what is known up to this revision. `read` is for attached PDFs."""
        self.revision = revision
        self.entries: list[SignatureEntry] = []  # those that `evidence` lacks
        self._evidence = evidence
        self._content = content
        self._read = read
        self._changes = list(evidence.changes)
        self._positions = dict(evidence.positions)
        self._in_dss = set(evidence.in_dss)
        self._dropped = evidence.dropped_from_dss
        self._remarks: list[str] = []
        # By their keys, or by their ends if they are in `evidence`.
        self._known_entries: set[object] = {
            each.end for each in evidence.signatures if each.kind is not Kind.XADES
        }
        self._known_rights = self._known_entries | {each.end for each in evidence.usage_rights}
        self._file_versions: list[tuple[object, ...]] | None = None
        self._updates = 0

    def take_in_first(self) -> None:
        self._take_in(None, None)

    def advance_to(self, end: int) -> None:
        """Up to the revision whose %%EOF ends there."""
        while self.revision.end < end:
            try:
                update = self._next_update(end)
            except (DamagedFileError, DecodeError) as error:
                cause = (
                    error.cause if isinstance(error, DamagedFileError) else "a stream is damaged"
                )
                self.note(end, f"bytes were added that a viewer has to repair ({cause})")
                update = reopened(self.revision, self._open(end))
            self._step(update)

    def note(self, end: int, description: str) -> None:
        self._changes.append(Change(ChangeKind.UNCLAIMED, end, description))

    def add_entry(self, entry: SignatureEntry) -> None:
        # Usage rights get no verdict, so having been those spares no signature its own.
        known = self._known_rights if entry.usage_rights else self._known_entries
        keys = entry.keys | {entry.signature.end}
        if known.isdisjoint(keys):
            self.entries.append(entry)
        known |= entry.keys
        self._known_rights |= entry.keys
        if len(self.entries) + len(self._evidence.signatures) > MAX_SIGNATURES:
            raise UnreadableError(f"It has more than {MAX_SIGNATURES} signatures, the limit.")

    def finish(self) -> Evidence:
        content = self._content
        for flaw in padding_flaws(
            self.revision, replace(self.revision.file, content=content, end=content.size)
        ):
            self.note(content.size + 1, f"the file gained {flaw}")
        known = [item for item in self._positions if isinstance(item, Certificate)]
        signatures, rights = list(self._evidence.signatures), list(self._evidence.usage_rights)
        for entry in sorted(self.entries, key=lambda each: each.signature.end):
            signature = read_entry(entry, content, known)
            (rights if entry.usage_rights else signatures).append(signature)
            self._place(signature.validation_data, min(signature.end, content.size) + 1)
        return replace(
            self._evidence,
            size=content.size,
            signatures=tuple(sorted(signatures, key=lambda each: _order(each, content.size))),
            positions=self._positions,
            in_dss=frozenset(self._in_dss),
            dropped_from_dss=self._dropped - self._in_dss,
            changes=tuple(self._changes),
            usage_rights=tuple(rights),
            remarks=tuple(dict.fromkeys([*self._evidence.remarks, *self._remarks])),
        )

    def _next_update(self, end: int) -> Update:
        self._updates += 1
        if self._updates > MAX_UPDATES:
            raise DamagedFileError(f"they hold more than {MAX_UPDATES} revisions")
        return next_update(self.revision, self._content, end)

    def _open(self, end: int) -> PdfRevision:
        return PdfRevision.open(
            self._content, end, self.revision.passwords, self.revision.file.budget
        )

    def _step(self, update: Update) -> None:
        before, after = self.revision, update.revision
        if has_other_encryption(before, after):
            self._changes.append(Change(ChangeKind.PAGES, after.end, "its encryption was changed"))
            self.revision = self._open(after.end)
            self._take_in(None, None)
            return
        first = len(self._changes)
        for flaw in update.flaws:
            self.note(after.end, f"the file gained {flaw}")
        if update.understates_size:
            self._changes.append(Change(ChangeKind.SMALL_SIZE, after.end, _SMALL_SIZE))
        augmented = self._augmented(before, after)
        difference = Difference(before, after, update.touched - augmented)
        comparison = compare(difference)
        self._changes += comparison.changes
        is_routine = all(each.kind in _ROUTINE for each in self._changes[first:]) and not augmented
        if augmented:
            self._changes.append(
                Change(ChangeKind.VALIDATION_DATA, after.end, "an XML signature was augmented")
            )
        # Drawing is slow, and matters only if someone has signed.
        if self.entries or self._evidence.signatures:
            self._changes += hidden_text(difference, comparison.signed)
        self._forget_empty_fields(comparison.changes)
        self.revision = after
        self._take_in(difference, comparison.fields if is_routine else None)

    def _augmented(self, before: PdfRevision, after: PdfRevision) -> set[int]:
        """Embedded XML may be augmented only until a PDF signature or time-stamp is applied."""
        return set() if self.entries else augmented_streams(self._evidence, before, after)

    def _forget_empty_fields(self, changes: Sequence[Change]) -> None:
        """A field that is added and then signed is no more of a change than the signature."""
        signed = [each.field_name for each in changes if each.kind is ChangeKind.SIGNATURE]
        if added := {empty_field_added(name) for name in signed if name is not None}:
            self._changes = [each for each in self._changes if each.description not in added]

    def _take_in(self, difference: Difference | None, fields: list[Field] | None) -> None:
        """`fields` are the only places where a signature can have appeared, if that is known."""
        revision = self.revision
        only_grew = difference is not None and not may_have_lost_entries(difference)
        items, remarks = read_dss(revision, difference if only_grew else None)
        self._place(items, revision.end)
        if not only_grew:
            self._dropped, self._in_dss = self._dropped | self._in_dss, set()
        self._in_dss.update(items)
        self._remarks += remarks
        for entry in find_entries(revision, fields):
            self.add_entry(entry)
        if fields is None:
            self._follow_embedded_files(difference.before if difference else None)

    def _follow_embedded_files(self, before: PdfRevision | None) -> None:
        files, end = embedded_files(self.revision), self.revision.end
        if self._file_versions is None:
            earlier = embedded_files(before) if before else []
            self._file_versions = [each.version for each in earlier]
        versions = [each.version for each in files]
        if versions != self._file_versions:
            evidence = follow_xml(replace(self._evidence, positions=self._positions), files, end)
            self._evidence = follow_attachments(evidence, files, end, self._read)
            self._positions, self._file_versions = dict(evidence.positions), versions

    def _place(self, items: list[ValidationItem], position: int) -> None:
        for item in items:
            self._positions[item] = min(position, self._positions.get(item, position))


def _order(signature: Signature, size: int) -> tuple[int, bool, bool]:
    """Oldest first. A false claim to a revision, or beyond the file, never makes one the newest."""
    if signature.kind is Kind.XADES:  # before whatever signs its revision
        return signature.end, False, False
    return signature.end if signature.end <= size else 0, True, signature.signed.fault is None
