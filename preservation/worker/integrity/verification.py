"""`verify`: the store, the replica, the database and the ledger, each compared with the others."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import timedelta
from itertools import chain, islice
from typing import Any

import structlog

from preservation.archive import journal
from preservation.archive.database.connection import Connection
from preservation.archive.database.properties import get_property, get_time, set_property
from preservation.archive.documents.filters import Filter, matching
from preservation.archive.inventory import DocumentInventory, take_inventory
from preservation.archive.ledger import hash_chain, segments
from preservation.archive.ledger.segments import AcceptedLosses
from preservation.archive.management.tombstones import ever_deleted, unfinished_deletion
from preservation.archive.repository import Repository
from preservation.archive.status.conditions import LEDGER_PROBLEM, REPAIRS_NEEDED
from preservation.archive.store import layout
from preservation.archive.store.assembly import remedy
from preservation.archive.store.base import INCOMING, Store
from preservation.basics.errors import RepairNeededError, UnreadableError
from preservation.evidence.signatures.walk import judge
from preservation.evidence.terms import ProblemKind
from preservation.text import printable
from preservation.worker.findings import Finding, FindingKind
from preservation.worker.integrity import file_fixity
from preservation.worker.integrity.catch_up import catch_up, catch_up_with, other_file_findings
from preservation.worker.integrity.file_fixity import list_findings
from preservation.worker.integrity.fixity import CheckAll, FixityTask
from preservation.worker.integrity.forks import fork_findings
from preservation.worker.integrity.sealing import seal_evidence
from preservation.worker.validation import Validator

_MOST_LEDGER_FINDINGS = 20
_AT_A_TIME = 2000  # documents
_FROM_THE_REPLICA = "restore it from the replica with `verify --repair`"
_FOREIGN = "It is no part of the archive; move it out of the store."

log = structlog.get_logger()

_LAST_CHECK = "last check of the ledger"
_LEDGER_CHECK_PERIOD = timedelta(days=7)


def verify(
    repository: Repository, validator: Validator, check_all: CheckAll, *, repair: bool
) -> Iterator[Finding]:
    store = repository.store
    repository.require_replica()
    if forks := list(fork_findings(repository, repair=repair)):
        yield from forks
        if not repair:  # every file of the other history would look damaged
            return
        if not journal.has_writer(repository):
            yield from catch_up(repository)
    yield from file_fixity.ledger_file_findings(repository, repair=repair)
    if repair:
        with repository.database.read() as connection:
            returned = segments.returned_segments(connection, repository.stores)
        if returned and not journal.has_writer(repository):
            yield from catch_up(repository)
    # The ledger first: checking the documents adds to it, and must not cover a cut-off tail.
    problems = islice(ledger_problems(repository, validator), _MOST_LEDGER_FINDINGS)
    yield from [Finding(FindingKind.LEDGER, "ledger", each) for each in problems]
    with suppress(UnreadableError), repository.database.write() as connection:  # reported above
        repository.adopt_sealed_events(connection)
    yield from other_file_findings(repository, repair=repair)
    yield from list_findings(repository, repair=repair)
    for name in store.names(INCOMING):
        path = f"{store}/{INCOMING}/{name}"
        yield Finding(FindingKind.LEFTOVER, path, "A half-written file; a pass clears it.")
    yield from _document_findings(repository, check_all, repair)


def _document_findings(
    repository: Repository, check_all: CheckAll, repair: bool
) -> Iterator[Finding]:
    store = repository.store
    deleted = set(ever_deleted(repository))
    needs_catching_up = False
    tasks: list[FixityTask] = []
    for inventories, strays in take_inventory(repository):
        yield from (Finding(FindingKind.STRAY, f"{store}/{key}", _FOREIGN) for key in strays)
        for inventory in inventories:
            if inventory.id in deleted and unfinished_deletion(repository, inventory.id):
                detail = "It has been deleted; the next pass removes what is left of it."
                path = f"{store}/{layout.folder_of(inventory.id)}"
                yield Finding(FindingKind.LEFTOVER, path, detail, inventory.id)
                needs_catching_up = True
                continue
            yield from _strays(repository, inventory)
            if inventory.row is None and not (repair and inventory.missing):
                yield from _unrecorded(repository, inventory)
                needs_catching_up |= inventory.is_document
                continue
            if inventory.row is None:  # the fixity check tells of what is still missing
                found = catch_up_with(repository, inventory)
                yield from (each for each in found if each.kind is FindingKind.REPAIRED)
            tasks.append(FixityTask(inventory.id, repair, with_records=True))
        if len(tasks) >= _AT_A_TIME:
            yield from chain.from_iterable(check_all(tasks))
            tasks = []
    yield from chain.from_iterable(check_all(tasks))
    if needs_catching_up:
        journal.ask_for_comparison(repository)


def _strays(repository: Repository, inventory: DocumentInventory) -> Iterator[Finding]:
    count = inventory.parts
    while inventory.part_name(count) in inventory.stored:
        count += 1
    for name in inventory.stored:
        number = layout.part_number(name, inventory.file_type)
        is_part = number is not None and number < count
        if not (is_part or layout.label_version(name) is not None or layout.imported_record(name)):
            path = f"{repository.store}/{layout.folder_of(inventory.id)}/{name}"
            yield Finding(FindingKind.STRAY, path, _FOREIGN, inventory.id)


def _unrecorded(repository: Repository, inventory: DocumentInventory) -> Iterator[Finding]:
    folder = f"{repository.store}/{layout.folder_of(inventory.id)}"
    for name in inventory.missing:
        step = _FROM_THE_REPLICA if name in inventory.copied else remedy(inventory.id)
        detail = f"{name} is missing; {step}."
        yield Finding(FindingKind.MISSING, f"{folder}/{name}", detail, inventory.id)
    if not inventory.is_document:
        yield Finding(FindingKind.LEFTOVER, folder, "An intake that was cut short.", inventory.id)
    elif not inventory.missing:
        detail = "The database lacks it; the next pass adopts it."
        yield Finding(FindingKind.LEFTOVER, folder, detail, inventory.id)


def ledger_problems(repository: Repository, validator: Validator) -> Iterator[str]:
    try:
        with repository.database.read() as connection:
            losses = segments.accepted_losses(connection)
            yield from hash_chain.problems(connection, losses.events)
            yield from _segment_problems(repository.store, connection)
        yield from _seal_problems(repository.store, losses, validator)
    except UnreadableError as error:
        yield str(error)
    except (ValueError, TypeError) as error:
        yield f"An event was changed so that it cannot be read ({error})."


def _segment_problems(store: Store, connection: Connection) -> Iterator[str]:
    """Whoever rewrites the chain from some point on still cannot change the sealed copy."""
    recorded = segments.last_number(connection)
    after: int | None = 0  # not known after a lost segment
    for number in range(1, max(segments.numbers_in([store]), default=0) + 1):
        if not (segment := segments.decode(store, number)):
            after = None
            continue
        header, events = segment
        for ours, theirs in segments.paired_events(connection, header, events, after):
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


def _seal_problems(store: Store, losses: AcceptedLosses, validator: Validator) -> Iterator[str]:
    evidence, problems = seal_evidence(store, losses)
    yield from problems
    now = validator.clock.now()
    judgement = judge(evidence, validator.rules, now, validator.known_data, offline=True)
    for assessment in judgement.assessments:
        name, fault = assessment.signature.field_name, assessment.check.fault
        if assessment.signature.signed.fault:
            yield f"The seal {name} does not fit its stretch of the ledger."
        elif fault:  # no tampering, but an auditor should know
            log.warning("a seal no longer counts", seal=name, cause=fault.sentence)


def check_ledger_if_due(repository: Repository) -> None:
    """Weekly, as `verify` does. A ledger that has failed is checked each time, to end the alert."""
    now, period = (
        repository.clock.now(),
        min(_LEDGER_CHECK_PERIOD, repository.settings.fixity_period),
    )
    with repository.database.read() as connection:
        last = get_time(connection, _LAST_CHECK)
        had_problem = get_property(connection, LEDGER_PROBLEM)
    if last and timedelta(0) <= now - last < period and not had_problem:
        return
    problem = _first_problem(repository)
    with repository.database.write() as connection:
        set_property(connection, _LAST_CHECK, now)
        set_property(connection, LEDGER_PROBLEM, printable(problem))
    if problem:
        raise RepairNeededError(problem)


def _first_problem(repository: Repository) -> str:
    for finding in file_fixity.ledger_file_findings(repository, repair=False):
        return str(finding)
    return next(ledger_problems(repository, Validator(repository, None)), "")


def mended_documents(repository: Repository, still_damaged: Collection[str | None]) -> list[str]:
    """Those that are still listed as damaged, though `verify` has found them whole."""
    with repository.database.read() as connection:
        listed = matching(connection, Filter(cause=ProblemKind.DAMAGE), repository.clock.now())
        return [each.id for each in listed if each.id not in still_damaged]


def withdraw_calls_for_repair(repository: Repository) -> None:
    """After `verify` has found all whole. The last pass's other problems stay."""
    with repository.database.write() as connection:
        set_property(connection, LEDGER_PROBLEM, "")
        set_property(connection, REPAIRS_NEEDED, "")
