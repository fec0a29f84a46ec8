"""Checks and mends the files of the hash trees, and keeps records from resting on a damaged one."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from datetime import timedelta

from preservation.archive.documents import schedule
from preservation.archive.documents.schedule import AT_ONCE
from preservation.archive.evidence_records import tree_index
from preservation.archive.evidence_records.adoption import (
    adopt_trees,
    enter_leaves,
    sound_copy,
    tree_row,
)
from preservation.archive.evidence_records.tree_file import DamagedTreeError
from preservation.archive.evidence_records.tree_index import TreeRow
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.ledger import segments
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.worker.findings import Finding, FindingKind, log_finding
from preservation.worker.integrity.file_fixity import ACCEPT, check_file


def check_trees(repository: Repository, *, only_due: bool) -> Iterator[str]:
    """Repairs what it can, and yields the problems."""
    unread_for = repository.settings.fixity_period / 2 if only_due else None
    findings = list(tree_findings(repository, repair=True, unread_for=unread_for))
    if mended := [each for each in findings if each.kind.is_harmless]:
        repository.record(*(each.event for each in mended))
    for finding in mended:
        log_finding(finding)
    yield from (str(each) for each in findings if each not in mended)


def tree_findings(
    repository: Repository, *, repair: bool, unread_for: timedelta | None = None
) -> Iterator[Finding]:
    """With `unread_for`, a tree that is there and was sound more recently is not read."""
    adopt_trees(repository)
    now, present = repository.clock.now(), set(repository.store.names(layout.TREES))
    with repository.database.read() as connection:
        rows, accepted = (
            tree_index.all_trees(connection),
            segments.accepted_losses(connection).files,
        )
    is_lost: dict[str, bool] = {}  # for each file of validation data, which many trees may name

    def checked(key: str, sha256: str | None) -> Generator[Finding, None, bool]:
        """Returns whether the store lacks a sound copy."""
        findings = list(check_file(repository, key, sha256, repair=repair, remedy=ACCEPT))
        yield from (each for each in findings if each.kind.is_harmless or key not in accepted)
        own = f"{repository.store}/{key}"
        return any(each.path == own and not each.kind.is_harmless for each in findings)

    for row in rows:
        key = layout.tree_key(row.number)
        is_recent = unread_for and now - unread_for < row.checked_at <= now
        if is_recent and not row.is_damaged and key.rpartition("/")[2] in present:
            continue
        is_damaged = yield from checked(key, row.sha256 or _own_checksum(repository, row.number))
        for sha256 in [] if is_damaged else _data_of(repository, row.number):
            data_key = layout.data_key(sha256)
            if sha256 not in is_lost:
                is_lost[sha256] = yield from checked(data_key, sha256)
            if is_lost[sha256] and not is_damaged and key not in accepted:
                path, detail = f"{repository.store}/{key}", f"It is of no use without {data_key}."
                yield Finding(FindingKind.DAMAGED, path, detail)
            is_damaged |= is_lost[sha256]
        _record(repository, row, is_damaged)


def _data_of(repository: Repository, number: int) -> list[str]:
    with suppress(DamagedTreeError):  # its records tell of that
        return TreeReader(repository).file(number).data
    return []


def _own_checksum(repository: Repository, number: int) -> str | None:
    file = sound_copy(repository, number, None)
    return file.sha256() if file else None


def _record(repository: Repository, row: TreeRow, is_damaged: bool) -> None:
    now = repository.clock.now()
    restored = (
        sound_copy(repository, row.number, row.sha256) if row.is_damaged > is_damaged else None
    )
    with repository.database.write() as connection:
        tree_index.set_columns(connection, [row.number], is_damaged=is_damaged, checked_at=now)
        if restored:
            tree_index.set_columns(connection, [row.number], **tree_row(restored, now))
            enter_leaves(connection, restored)
        if is_damaged == row.is_damaged:
            return
        # Any record may lead through this tree.
        tree_index.judge_all_again(connection)
        if is_damaged:
            why = "A file of the evidence records is damaged"
            schedule.suspend_verdicts(connection, schedule.PROTECTED_BY_RECORD, AT_ONCE, why)
        schedule.mark_due(connection, schedule.ALL, AT_ONCE)
