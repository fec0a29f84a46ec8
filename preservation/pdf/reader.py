"""Reads a PDF's evidence, revision by revision."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import pikepdf

from preservation.errors import BlockedError, UnreadableError
from preservation.evidence.certificate import Certificate
from preservation.evidence.model import (
    Change,
    ChangeKind,
    Evidence,
    Kind,
    Signature,
    ValidationItem,
)
from preservation.pdf.content import Content
from preservation.pdf.difference import DATA_ADDED, STAMP_ADDED, changes_between
from preservation.pdf.dss import read_dss, read_streams
from preservation.pdf.fields import Entry, ends_revision, find_entries, is_timestamp, read_entry
from preservation.pdf.own_update import Additions, plain_additions
from preservation.pdf.reembedding import augmented_streams
from preservation.pdf.revision import Revision, header_offset, last_eof
from preservation.pdf.snapshot import Snapshot, take_snapshot
from preservation.pdf.xml_history import follow_xml

MAX_SIZE = 8 << 30


@dataclass(frozen=True)
class Document:
    """A PDF that has been read: its evidence, and what it takes to go on from its last revision."""

    evidence: Evidence
    revision: Revision
    snapshot: Snapshot | None = None  # taken when it is needed

    @property
    def content(self) -> Content:
        return self.revision.content


def require_pdf(content: Content) -> None:
    """What can be told without reading it all."""
    if content.size > MAX_SIZE:
        raise UnreadableError(f"It is larger than {MAX_SIZE >> 30} GiB, the limit.")
    header_offset(content)


def read_document(content: Content, passwords: Sequence[str] = ()) -> Document:
    """Raises UnreadableError if it is no whole PDF, and BlockedError if it needs a password."""
    require_pdf(content)
    with _reading():
        last = Revision(content, last_eof(content), passwords)
        entries = find_entries(last)
        history = _History(thorough=all(is_timestamp(entry.value) for entry in entries))
        for end in sorted({entry.end for entry in entries if entry.end < last.end}):
            history.visit_earlier(last, end)
        return history.finish(last, entries)


def reopen_document(content: Content, evidence: Evidence, passwords: Sequence[str]) -> Document:
    """`evidence` is what was read from these very bytes before."""
    with _reading():
        return Document(evidence, Revision(content, last_eof(content), passwords))


def read_own_update(document: Document, update: bytes) -> Document:
    """The same as `read_update`, and quicker for an update that only makes some arrays grow."""
    before = document.evidence
    if any(each.kind is Kind.XADES for each in before.signatures):
        return read_update(document, update)
    content = document.content.extended(update)
    with _reading():
        last = Revision(content, last_eof(content), [document.revision.password])
        if additions := plain_additions(document.revision, last):
            return Document(_History(before).extend(last, additions), last)
    return read_update(document, update)


def read_update(document: Document, update: bytes) -> Document:
    """The document after one more revision. What was worked out from the old bytes still holds."""
    content = document.content.extended(update)
    before = document.evidence
    with _reading():
        last = Revision(content, last_eof(content), [document.revision.password])
        entries = find_entries(last)
        listed = [(entry.name, entry.end) for entry in entries if entry.end <= before.size]
        known = [
            (each.field_name, each.end)
            for each in before.signatures + before.usage_rights
            if each.kind is not Kind.XADES
        ]
        if not set(known) <= set(listed) | {each for each in known if each[1] > before.size}:
            raise UnreadableError("The update hides a signature.")
        augmented = augmented_streams(before, document.revision, last)
        snapshot = document.snapshot or take_snapshot(document.revision, None)
        history = _History(before, (document.revision, snapshot), augmented)
        return history.finish(last, [e for e in entries if (e.name, e.end) not in known])


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (pikepdf.PikepdfError, ValueError, TypeError, LookupError, RuntimeError) as error:
        cause = str(error).rpartition(">: ")[2][:200]
        raise UnreadableError(f"It is damaged ({cause}); get a sound copy.") from error


@dataclass
class _History:
    evidence: Evidence = field(default_factory=lambda: Evidence(0))
    previous: tuple[Revision, Snapshot] | None = None
    augmented: frozenset[tuple[int, int]] = frozenset()  # XML files that changed as they may
    thorough: bool = False  # with no PDF signature, XML that was signed once is all there is

    def visit_earlier(self, last: Revision, end: int) -> None:
        if not ends_revision(last.content, end):
            return  # the signature's own fault says so
        try:
            with _reading():
                self._visit(Revision(last.content, end, [last.password]), end)
        except (UnreadableError, BlockedError):
            description = "the file changed in a way that cannot be compared"
            self._note([Change(ChangeKind.UNCLASSIFIED, end + 1, description)])

    def finish(self, last: Revision, entries: list[Entry]) -> Document:
        # A byte range takes in the line end, or the padding, after the last %%EOF.
        self._visit(last, last.end)
        assert self.previous is not None
        return Document(self._with_signatures(last, entries), *self.previous)

    def extend(self, last: Revision, additions: Additions) -> Evidence:
        self._note([Change(ChangeKind.TIMESTAMP, last.end, STAMP_ADDED)])
        if additions.streams:
            self._note([Change(ChangeKind.VALIDATION_DATA, last.end, DATA_ADDED)])
        self._add_dss(*read_streams(additions.streams), last.end)
        return self._with_signatures(last, [additions.entry])

    def _with_signatures(self, last: Revision, entries: list[Entry]) -> Evidence:
        known = [item for item in self.evidence.positions if isinstance(item, Certificate)]
        signatures, rights = list(self.evidence.signatures), list(self.evidence.usage_rights)
        for entry in entries:
            signature = read_entry(entry, last, known)
            (rights if entry.usage_rights else signatures).append(signature)
            self._place(signature.carried, min(signature.end, last.content.size) + 1)
        return replace(
            self.evidence,
            size=last.content.size,
            signatures=tuple(sorted(signatures, key=lambda each: _order(each, last.content.size))),
            usage_rights=tuple(rights),
        )

    def _visit(self, revision: Revision, end: int) -> None:
        snapshot = take_snapshot(revision, self.previous)
        items, remarks = read_dss(revision, self.previous[0] if self.previous else None)
        if self.previous:
            self._note(self._changes(self.previous, revision, snapshot, end))
        self._add_dss(items, remarks, end)
        previous = self.previous[0] if self.previous else None
        self.evidence = follow_xml(self.evidence, previous, revision, thorough=self.thorough)
        self.previous = revision, snapshot

    def _changes(
        self, previous: tuple[Revision, Snapshot], revision: Revision, snapshot: Snapshot, end: int
    ) -> list[Change]:
        if not self.augmented:
            return changes_between(previous[1], snapshot, end)
        before = take_snapshot(previous[0], None, self.augmented)
        after = take_snapshot(revision, (previous[0], before), self.augmented)
        augmentation = Change(ChangeKind.VALIDATION_DATA, end, "an XML signature was augmented")
        return [augmentation, *changes_between(before, after, end)]

    def _add_dss(self, items: list[ValidationItem], remarks: list[str], end: int) -> None:
        self._place(items, end)
        self.evidence = replace(
            self.evidence,
            in_dss=self.evidence.in_dss.union(items),
            remarks=(*self.evidence.remarks, *remarks),
        )

    def _note(self, changes: list[Change]) -> None:
        self.evidence = replace(self.evidence, changes=(*self.evidence.changes, *changes))

    def _place(self, items: list[ValidationItem], position: int) -> None:
        positions = dict(self.evidence.positions)
        for item in items:
            positions[item] = min(position, positions.get(item, position))
        self.evidence = replace(self.evidence, positions=positions)


def _order(signature: Signature, size: int) -> tuple[int, bool, bool]:
    """Oldest first. A false claim to a revision, or beyond the file, never makes one the newest."""
    if signature.kind is Kind.XADES:  # before whatever signs its revision
        return signature.end, False, False
    return signature.end if signature.end <= size else 0, True, signature.signed.fault is None
