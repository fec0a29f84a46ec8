"""The table of jobs. The daemon schedules it, and `run --once` goes through it until it is idle."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

import structlog

from preservation.archive import journal
from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.properties import ValidationCache, get_property, set_property
from preservation.archive.documents import queries, schedule
from preservation.archive.documents.schedule import AT_ONCE
from preservation.archive.export.to_folder import export_to_folder
from preservation.archive.management import disposal
from preservation.archive.repository import Repository
from preservation.archive.trust import rule_changes
from preservation.archive.trust.policies import age_warning
from preservation.basics.clock import Clock
from preservation.basics.errors import PreservationError, RepairNeededError, explained
from preservation.text import as_clause
from preservation.worker.evidence_records.job import TreeProblems
from preservation.worker.intake import inbox
from preservation.worker.intake.receipts import Receipt
from preservation.worker.intake.sources import job as sources
from preservation.worker.intake.sources.reader import Arrival
from preservation.worker.integrity import file_fixity, fixity, verification
from preservation.worker.integrity.replication import replicate
from preservation.worker.integrity.revocation_fixity import check_revocations
from preservation.worker.renewal.attempt import Outcome
from preservation.worker.renewal.due import PAGE, BacklogMeter, DueDocuments, as_tokens_allow
from preservation.worker.renewal.step import Task
from preservation.worker.scheduling.runner import CannotWorkError, Runner, StoppedError
from preservation.worker.services import Services
from preservation.worker.timestamping import NoTokenError
from preservation.worker.trust.watch import has_checks_due

TRUSTED_LISTS = "trusted lists"

_SECOND = timedelta(seconds=1)
_RULES_OF_LAST_RENEWAL = "rules of the last renewal"

log = structlog.get_logger()


@dataclass(frozen=True)
class Failure:
    """Why a job has not come to its end."""

    text: str
    needs_repair: bool  # it ends when `verify` finds the stores whole


@dataclass(frozen=True)
class BetweenPasses:
    """When a job does not wait for `schedule`."""

    has_work: Callable[[Repository, datetime], bool]  # by that time
    look_every: timedelta


@dataclass(frozen=True)
class Job:
    name: str
    work: Callable[[Runner], Iterable[str] | None]  # it may yield problems that do not end it
    between_passes: BetweenPasses | None = None
    makes_work: bool = False  # for the jobs after it
    is_urgent: bool = False  # it gets every other turn, and a pass leaves its work to the next job
    reads_sources: bool = False  # in a process that has its own limits, and shows no progress

    def has_work(self, repository: Repository, by: datetime) -> bool:
        """Between passes. If that cannot be told, the next pass says why."""
        with suppress(PreservationError, OSError):
            return self.between_passes is not None and self.between_passes.has_work(repository, by)
        return False

    def run(self, run: Runner) -> Failure | None:
        """One job's failure does not keep the others back. What would stop them too is raised."""
        with structlog.contextvars.bound_contextvars(job=self.name):
            try:
                for problem in self.work(run) or ():
                    run.report.fail(problem)
            except (CannotWorkError, DatabaseError, StoppedError):
                raise
            except Exception as error:
                text = f"The {self.name} job failed: {as_clause(explained(error))}."
                run.report.fail(text)
                return Failure(text, isinstance(error, RepairNeededError))
        return None


def all_jobs() -> list[Job]:
    """In the order of a pass. Trust and revocations come first, so that all workers know of them."""
    often, very_often = 20 * _SECOND, 3 * _SECOND
    return [
        Job("catching up", _catch_up, makes_work=True),
        Job(TRUSTED_LISTS, _refresh_trusted_lists, makes_work=True),
        Job("watch", _watch_tsas, BetweenPasses(has_checks_due, often), makes_work=True),
        Job("renewal of evidence records", _renew_records, makes_work=True),
        Job("inboxes", _take_in_inboxes, BetweenPasses(_has_arrivals, often), makes_work=True),
        Job("sources", _take_in_sources, makes_work=True, reads_sources=True),
        Job(
            "first stamps",
            _stamp_new,
            BetweenPasses(_has_new_documents, very_often),
            is_urgent=True,
        ),
        Job("renewal", _renew_due, BetweenPasses(_has_new_rules, very_often), makes_work=True),
        Job("evidence records", _make_records, makes_work=True),
        Job("fixity", _check_fixity),
        Job("ledger check", _check_ledger),
        Job("export", _export),
        Job("seal", _seal_ledger, makes_work=True),
        Job("replica", _replicate),
        Job("tidying", _tidy),
    ]


def _catch_up(run: Runner) -> None:
    """`review.prepare` catches up at the start of each turn. This one lets no writer put that off."""
    services = run.turn(unless_writing=False).services
    if warning := age_warning(services.validator.rules.policy, services.clock.now()):
        log.warning("old policy", cause=warning)


def _refresh_trusted_lists(run: Runner) -> list[str]:
    # A practice archive's own services run only during a turn.
    if run.services.this_pass.redirects or not run.repository.settings.eu_trusted_lists:
        problems = run.services.trusted_list_job().refresh()
    else:
        with run.services_outside_turn() as services:  # downloading may take minutes
            problems = services.trusted_list_job().refresh()
    run.services.trusted_list_job().review()
    return problems


def _watch_tsas(run: Runner) -> None:
    def count_revocations() -> int | None:
        with run.repository.database.read() as connection:
            return rule_changes.count_revocations(connection)

    watch, before = run.services.certificate_watch(), count_revocations()
    with run.stoppable():
        watch.run()
    run.calls_for_pass = count_revocations() != before


def _renew_records(run: Runner) -> None:
    """Before the documents, so that under a budget or a rate limit the records get their token."""
    run.state.tree_problems = TreeProblems()
    run.services.tree_job(run.report.add_tree, run.state.tree_problems).renew_due()


def _has_arrivals(repository: Repository, _by: datetime) -> bool:
    return any(any(inbox.arrivals(repository, folder)) for folder in repository.settings.inboxes)


def _take_in_inboxes(run: Runner) -> Iterator[str]:
    return inbox.take_in(run.repository, partial(run.in_pool, Services.inbox_intake))


def _take_in_sources(run: Runner) -> Iterator[str]:
    def take_in(arrivals: list[Arrival]) -> Iterator[Receipt | None]:
        yield from run.in_pool(Services.source_intake, arrivals)
        run.end_turn()  # fetching needs none

    return sources.take_in(run.repository, take_in, run.stop)


def _has_new_documents(repository: Repository, by: datetime) -> bool:
    with repository.database.read() as connection:
        return schedule.has_new_documents(connection, by)


def _stamp_new(run: Runner) -> None:
    started = run.started
    with run.repository.database.read() as connection:
        ids = schedule.new_ids(connection, started, PAGE, run.repository.settings.tsa)
    with run.stoppable(), BacklogMeter(run.repository, run.stop, only_new=True) as meter:
        _renew(run, meter, ids)


def _has_new_rules(repository: Repository, _by: datetime) -> bool:
    """Whoever has just trusted a root, or loaded a policy, is waiting to see what came of it."""
    with repository.database.read() as connection:
        last = get_property(connection, _RULES_OF_LAST_RENEWAL)
        return last not in (None, rule_changes.newest(connection))


def _renew_due(run: Runner) -> None:
    rules = run.turn().rules
    with run.repository.database.write() as connection:
        set_property(connection, _RULES_OF_LAST_RENEWAL, rules)
    with run.stoppable(), BacklogMeter(run.repository, run.stop) as meter:
        due = DueDocuments(
            run.repository.database, partial(_renew, run, meter), run.started, run.stop
        )
        due.renew()
        due.reassess()


def _make_records(run: Runner) -> None:
    def renew_woken() -> None:
        """Those that have waited for the new tree. They have been counted as examined."""
        with run.stoppable(), BacklogMeter(run.repository, run.stop, only_new=True) as meter:
            renew = partial(_renew, run, meter, is_repeat=True)
            DueDocuments(run.repository.database, renew, AT_ONCE, run.stop).renew_pages()
        run.raise_if_stopped()

    problems, run.state.tree_problems = run.state.tree_problems, TreeProblems()
    run.services.tree_job(run.report.add_tree, problems).take_in_revisions(renew_woken)


def _renew(
    run: Runner, meter: BacklogMeter, ids: Sequence[str], *, is_repeat: bool = False
) -> None:
    # How much a cluster takes on at once is not known here.
    parts = [ids] if ids and run.repository.settings.cluster else run.slices(ids)
    for part in parts:
        if run.stop.is_set():
            return
        meter.save()
        with run.claiming_only(part), journal.writing(run.repository):
            for outcome in _hand_to_workers(run, list(part)):
                run.note_progress()
                run.report.add(outcome, is_repeat=is_repeat)
                meter.add(outcome)


def _hand_to_workers(run: Runner, ids: list[str]) -> Iterator[Outcome]:
    """In the pool, or on other machines."""
    for part in as_tokens_allow(run.repository, ids):
        if run.stop.is_set():
            return
        if run.repository.settings.cluster:
            from preservation.worker.scheduling import cluster  # noqa: PLC0415 - an extra

            yield from cluster.hand_out(run.services, part)
        else:
            yield from filter(None, run.turn().pool.run(Services.renewal, map(Task, part)))


def _check_fixity(run: Runner) -> Iterator[str]:
    check_all = partial(run.in_pool, Services.fixity_check)
    yield from fixity.check_due(run.repository, check_all, run.started, run.stop)
    yield from check_revocations(run.repository)
    file_fixity.require_policies_and_anchors(run.repository)


def _check_ledger(run: Runner) -> None:
    """It only reads, and so needs no turn."""
    run.stop_at_any_query()
    verification.check_ledger_if_due(run.repository)


def _export(run: Runner) -> None:
    if not (folder := run.repository.settings.export_to):
        return
    report = export_to_folder(run.repository, run.services.proofs, folder, run.give_way)
    if report.written and (held := report.held_back):
        log.warning("later versions did not get their names", count=len(held), such_as=held[0])
    if problems := report.problems:
        raise PreservationError(f"{len(problems):,} could not be written, such as {problems[0]}")


def _seal_ledger(run: Runner) -> None:
    sealer = run.services.ledger_sealer()
    try:
        with run.claiming_only(()):
            sealer.seal_if_due()
    except NoTokenError as error:
        if error.problem_kind.is_failure:
            raise
        log.warning("the ledger's seal is waiting", cause=str(error))


def _replicate(run: Runner) -> Iterator[str]:
    if run.repository.settings.replica:
        run.turn()
        yield from replicate(run.repository, partial(run.in_pool, Services.replication), run.stop)


def _tidy(run: Runner) -> None:
    repository = run.services.repository
    # A clock that has jumped ahead must not wipe the answers that are kept for later.
    with repository.database.read() as connection:
        attested = queries.newest_token_time(connection)
    if attested:
        ValidationCache(repository.database).prune(min(attested, repository.clock.now()))
    for store in (repository.store, repository.replica):
        if store is not None:
            store.sweep(Clock().now() - timedelta(days=1))
    if not journal.is_in_step(repository) and (refused := disposal.finish_deletions(repository)):
        raise PreservationError(next(iter(refused.values())))
