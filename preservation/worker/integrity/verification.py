"""`verify`: the store, the replica, the database and the ledger, each held against the others."""

from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import chain, islice, zip_longest
from typing import Any

import structlog
from sqlalchemy import Connection, func, select

from preservation.archive import journal
from preservation.archive.database.properties import get_property
from preservation.archive.database.tables import Event, EventNote, Seal
from preservation.archive.holdings import Holding, shelves
from preservation.archive.ledger import hash_chain, segments
from preservation.archive.records import tombstones
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import INCOMING
from preservation.archive.store.parts import remedy
from preservation.errors import UnreadableError
from preservation.evidence.signatures.walk import judge
from preservation.worker.findings import Defect, Finding
from preservation.worker.integrity import file_fixity
from preservation.worker.integrity.catch_up import catch_up_with
from preservation.worker.integrity.fixity import FixityTask
from preservation.worker.integrity.sealing import seal_evidence
from preservation.worker.pool import Pool
from preservation.worker.services import Services
from preservation.worker.trust.list_job import list_findings

_MOST_LEDGER_FINDINGS = 20
_AT_A_TIME = 2000  # documents
_FOREIGN = "It is no part of the archive; move it out of the store."

log = structlog.get_logger()


def verify(services: Services, *, repair: bool) -> Iterator[Finding]:
    repository, store = services.repository, services.repository.store
    repository.require_replica()
    yield from file_fixity.ledger_file_findings(repository, repair=repair)
    # The ledger first: checking the documents adds to it, and must not cover a cut-off tail.
    yield from list(islice(_ledger_findings(services), _MOST_LEDGER_FINDINGS))
    with suppress(UnreadableError), repository.database.write() as connection:  # as just told
        repository.adopt_sealed_events(connection)
    yield from file_fixity.policy_findings(repository, repair=repair)
    yield from file_fixity.anchor_findings(repository, repair=repair)
    yield from file_fixity.tombstone_findings(repository, repair=repair)
    yield from list_findings(repository, repair=repair)
    for name in store.names(INCOMING):
        yield Finding(
            Defect.LEFTOVER, f"{store}/{INCOMING}/{name}", "A half-written file; a pass clears it."
        )
    yield from _document_findings(services, repair)


def _document_findings(services: Services, repair: bool) -> Iterator[Finding]:
    repository, store = services.repository, services.repository.store
    ever_deleted = set(tombstones.ever_deleted(repository))
    needs_catching_up = False
    with closing(Pool(services)) as pool:
        tasks: list[FixityTask] = []
        for shelf in shelves(repository):
            yield from (Finding(Defect.STRAY, f"{store}/{key}", _FOREIGN) for key in shelf.strays)
            for holding in shelf.holdings:
                if holding.id in ever_deleted and tombstones.remains_of(repository, holding.id):
                    detail = "It has been deleted; the next pass removes what is left of it."
                    path = f"{store}/{layout.folder_of(holding.id)}"
                    yield Finding(Defect.LEFTOVER, path, detail, holding.id)
                    needs_catching_up = True
                    continue
                yield from _strays(repository, holding)
                if holding.row is None and not (repair and holding.missing):
                    yield from _unrecorded(repository, holding)
                    needs_catching_up |= holding.is_document
                    continue
                if holding.row is None:  # the inspection tells of what is still missing
                    found = catch_up_with(repository, holding)
                    yield from (each for each in found if each.kind is Defect.REPAIRED)
                tasks.append(FixityTask(holding.id, repair, with_stamps=True))
            if len(tasks) >= _AT_A_TIME:
                yield from chain.from_iterable(pool.run(Services.fixity_check, tasks))
                tasks = []
        yield from chain.from_iterable(pool.run(Services.fixity_check, tasks))
    if needs_catching_up:
        journal.ask_for_comparison(repository)


def _strays(repository: Repository, holding: Holding) -> Iterator[Finding]:
    in_line = holding.parts
    while layout.part_name(in_line) in holding.stored:
        in_line += 1
    for name in holding.stored:
        number = layout.part_number(name)
        if layout.label_version(name) is None and (number is None or number >= in_line):
            path = f"{repository.store}/{layout.folder_of(holding.id)}/{name}"
            yield Finding(Defect.STRAY, path, _FOREIGN, holding.id)


def _unrecorded(repository: Repository, holding: Holding) -> Iterator[Finding]:
    folder = f"{repository.store}/{layout.folder_of(holding.id)}"
    for name in holding.missing:
        in_replica = name in holding.copied
        step = (
            "restore it from the replica with `verify --repair`"
            if in_replica
            else remedy(holding.id)
        )
        yield Finding(Defect.MISSING, f"{folder}/{name}", f"{name} is missing; {step}.", holding.id)
    if not holding.is_document:
        yield Finding(Defect.LEFTOVER, folder, "An intake that was cut short.", holding.id)
    elif not holding.missing:
        detail = "The database lacks it; the next pass adopts it."
        yield Finding(Defect.LEFTOVER, folder, detail, holding.id)


def _ledger_findings(services: Services) -> Iterator[Finding]:
    try:
        with services.repository.database.read() as connection:
            for problem in chain(
                _chain_problems(connection), _segment_problems(services, connection)
            ):
                yield Finding(Defect.LEDGER, "ledger", problem)
        for problem in _seal_problems(services):
            yield Finding(Defect.LEDGER, "ledger", problem)
    except UnreadableError as error:
        yield Finding(Defect.LEDGER, "ledger", str(error))
    except (ValueError, TypeError) as error:
        yield Finding(
            Defect.LEDGER, "ledger", f"An event was changed so that it cannot be read ({error})."
        )


def _chain_problems(connection: Connection) -> Iterator[str]:
    end = int((get_property(connection, hash_chain.HEAD) or "0").split()[0])
    number, previous = 0, hash_chain.START
    accepted = segments.accepted_losses(connection).events
    for event in segments.stored_events(connection):
        if event["id"] != number + 1:
            if (number + 1, event["id"] - 1) not in accepted:
                yield f"Events {number + 1} to {event['id'] - 1} have been removed."
        elif hash_chain.event_hash(previous, event) != event["hash"]:
            yield f"Event {event['id']} has been changed or moved."
        number, previous = event["id"], event["hash"]
    if number < end:
        yield f"The ledger is cut off: it ends at event {number}, but reached {end}."
    notes = select(Event.id, Event.note_digest, EventNote.salt, EventNote.note).join(
        EventNote, EventNote.event_id == Event.id
    )
    for row in connection.execute(notes.execution_options(yield_per=2000)):
        if hash_chain.note_digest(row.salt, row.note) != row.note_digest:
            yield f"The note of event {row.id} has been changed."


def _segment_problems(services: Services, connection: Connection) -> Iterator[str]:
    """Whoever rewrites the chain from some point on still cannot change the sealed copy."""
    store = services.repository.store
    recorded = connection.scalar(select(func.max(Seal.number))) or 0
    after: int | None = 0  # not known after a lost stretch
    for number in range(1, max(segments.numbers_in([store]), default=0) + 1):
        if not (segment := segments.decode(store, number)):
            after = None
            continue
        header, events = segment
        if after is None:
            first = list(islice(events, 1))
            after, events = (
                first[0]["id"] - 1 if first else header["last_event"],
                chain(first, events),
            )
        rows = segments.stored_events(connection, after, header["last_event"])
        for ours, theirs in zip_longest(rows, events):
            if ours is None and number > recorded:
                break  # an older backup, which catches up by itself
            if ours != theirs:
                yield _difference(ours, theirs, segments.events_key(number))
                break
        after = header["last_event"]


def _difference(ours: dict[str, Any] | None, theirs: dict[str, Any] | None, key: str) -> str:
    if ours is None:
        assert theirs is not None
        return f"The ledger is cut off: event {theirs['id']} is in {key} but not in the database."
    return f"Event {(theirs or ours)['id']} differs from its sealed copy in {key}."


def _seal_problems(services: Services) -> Iterator[str]:
    with services.repository.database.read() as connection:
        losses = segments.accepted_losses(connection)
    evidence, problems = seal_evidence(services.repository.store, losses)
    yield from problems
    judgement = judge(
        evidence,
        services.validator.rules,
        services.clock.now(),
        services.validator.known_data,
        offline=True,
    )
    for assessment in judgement.assessments:
        name, fault = assessment.signature.field_name, assessment.check.fault
        if assessment.signature.signed.fault:
            yield f"The seal {name} does not fit its stretch of the ledger."
        elif fault:  # no tampering, but an auditor should know
            log.warning("a seal no longer counts", seal=name, cause=fault.sentence)
