"""`verify`: the store, the database and the ledger, each held against the others."""

from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice, zip_longest
from typing import Any

import structlog
from sqlalchemy import Connection, func, select

from preservation.archive import layout, ledger, stretches
from preservation.archive.disposal import has_tombstone
from preservation.archive.memos import recall
from preservation.archive.models import Event, EventNote, PolicyVersion, Seal
from preservation.archive.store import INCOMING, read_bytes
from preservation.errors import UnreadableError
from preservation.evidence.walk import judge
from preservation.worker import fixity
from preservation.worker.bench import Bench
from preservation.worker.catch_up import Shelf, shelves
from preservation.worker.fixity import Defect, Finding, Inspection
from preservation.worker.pool import Pool
from preservation.worker.sealing import seal_evidence
from preservation.worker.trusted_lists import list_findings

_MOST_LEDGER_FINDINGS = 20
_AT_A_TIME = 2000  # documents

log = structlog.get_logger()


def verify(bench: Bench, *, repair: bool) -> Iterator[Finding]:
    # The ledger first: checking the documents adds to it, and must not cover a cut-off tail.
    ledger_findings = list(islice(_ledger_findings(bench), _MOST_LEDGER_FINDINGS))
    yield from ledger_findings
    yield from _policy_findings(bench)
    yield from list_findings(bench.repository, repair=repair)
    store = bench.repository.store
    for name in store.names(INCOMING):
        yield Finding(
            Defect.LEFTOVER, f"{store}/{INCOMING}/{name}", "A half-written file; a pass clears it."
        )
    with closing(Pool(bench)) as pool:
        tasks: list[Inspection] = []
        for shelf in shelves(bench.repository):
            yield from _shelf_findings(shelf, str(store))
            for row in shelf.recorded.values():
                if row.id not in shelf.stored and has_tombstone(store, row.id, row.added_at):
                    detail = "It has been deleted; the next pass removes it from the database."
                    path = f"{store}/{layout.folder_of(row.id)}"
                    yield Finding(Defect.LEFTOVER, path, detail, row.id)
                else:
                    tasks.append(Inspection(row.id, repair, with_stamps=True))
            if len(tasks) >= _AT_A_TIME:
                yield from fixity.inspect_all(pool, tasks)
                tasks = []
        yield from fixity.inspect_all(pool, tasks)


def _shelf_findings(shelf: Shelf, store: str) -> Iterator[Finding]:
    foreign = "It is no part of the archive; move it out of the store."
    for key in shelf.strays:
        yield Finding(Defect.STRAY, f"{store}/{key}", foreign)
    for document_id, names in shelf.stored.items():
        folder = f"{store}/{layout.folder_of(document_id)}"
        known = shelf.recorded.get(document_id)
        in_line = known.revisions if known else 0
        while layout.part_name(in_line) in names:
            in_line += 1
        for name in names:
            number = layout.part_number(name)
            if layout.label_version(name) is None and (number is None or number >= in_line):
                yield Finding(Defect.STRAY, f"{folder}/{name}", foreign, document_id)
        if known is None:
            detail = (
                "The database lacks it; the next pass adopts it."
                if in_line
                else "An intake that was cut short."
            )
            yield Finding(Defect.LEFTOVER, folder, detail, document_id)


def _policy_findings(bench: Bench) -> Iterator[Finding]:
    store = bench.repository.store
    with bench.repository.database.read() as connection:
        for version, source in connection.execute(
            select(PolicyVersion.version, PolicyVersion.source)
        ):
            stored = read_bytes(store, layout.policy_key(version))
            if stored != source:
                kind = Defect.MISSING if stored is None else Defect.DAMAGED
                path = f"{store}/{layout.policy_key(version)}"
                yield Finding(kind, path, "The store's policy is not the database's; restore it.")


def _ledger_findings(bench: Bench) -> Iterator[Finding]:
    try:
        with bench.repository.database.read() as connection:
            for problem in chain(_chain_problems(connection), _stretch_problems(bench, connection)):
                yield Finding(Defect.LEDGER, "ledger", problem)
        for problem in _seal_problems(bench):
            yield Finding(Defect.LEDGER, "ledger", problem)
    except UnreadableError as error:
        yield Finding(Defect.LEDGER, "ledger", str(error))
    except (ValueError, TypeError) as error:
        yield Finding(
            Defect.LEDGER, "ledger", f"An event was changed so that it cannot be read ({error})."
        )


def _chain_problems(connection: Connection) -> Iterator[str]:
    end = int((recall(connection, ledger.HEAD) or "0").split()[0])
    number, previous = 0, ledger.START
    for event in stretches.stored_events(connection):
        if event["id"] != number + 1:
            yield f"Events {number + 1} to {event['id'] - 1} have been removed."
        elif ledger.event_hash(previous, event) != event["hash"]:
            yield f"Event {event['id']} has been changed or moved."
        number, previous = event["id"], event["hash"]
    if number < end:
        yield f"The ledger is cut off: it ends at event {number}, but reached {end}."
    notes = select(Event.id, Event.note_digest, EventNote.salt, EventNote.note).join(
        EventNote, EventNote.event_id == Event.id
    )
    for row in connection.execute(notes.execution_options(yield_per=2000)):
        if ledger.note_digest(row.salt, row.note) != row.note_digest:
            yield f"The note of event {row.id} has been changed."


def _stretch_problems(bench: Bench, connection: Connection) -> Iterator[str]:
    """Whoever rewrites the chain from some point on still cannot change the sealed copy."""
    store = bench.repository.store
    recorded = connection.scalar(select(func.max(Seal.number))) or 0
    sealed = (
        connection.scalar(select(func.max(Seal.number)).where(Seal.sealed_at.is_not(None))) or 0
    )
    number, after = 1, 0
    while stretch := stretches.decode(store, number):
        header, events = stretch
        rows = stretches.stored_events(connection, after, header["last_event"])
        for ours, theirs in zip_longest(rows, events):
            if ours is None and number > recorded:
                break  # an older backup, which catches up by itself
            if ours != theirs:
                yield _difference(ours, theirs, stretches.events_key(number))
                break
        if number <= sealed and store.get(stretches.token_key(number)) is None:
            yield f"{stretches.token_key(number)} is missing from the store."
        number, after = number + 1, header["last_event"]
    if number <= recorded or any(name > f"{number:06}" for name in store.names(stretches.FOLDER)):
        yield f"{stretches.events_key(number)} is missing from the store."


def _difference(ours: dict[str, Any] | None, theirs: dict[str, Any] | None, key: str) -> str:
    if ours is None:
        assert theirs is not None
        return f"The ledger is cut off: event {theirs['id']} is in {key} but not in the database."
    return f"Event {(theirs or ours)['id']} differs from its sealed copy in {key}."


def _seal_problems(bench: Bench) -> Iterator[str]:
    evidence, problems = seal_evidence(bench.repository.store)
    yield from problems
    judgement = judge(evidence, bench.rules, bench.clock.now(), bench.at_hand, offline=True)
    for assessment in judgement.assessments:
        name, fault = assessment.signature.field_name, assessment.check.fault
        if assessment.signature.signed.fault:
            yield f"The seal {name} does not fit its stretch of the ledger."
        elif fault:  # no tampering, but an auditor should know
            log.warning("a seal no longer counts", seal=name, cause=fault.sentence)
