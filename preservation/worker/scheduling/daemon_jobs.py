"""The jobs of a pass as the daemon runs them: each by itself, and the long ones in slices."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from preservation.archive.documents import schedule
from preservation.archive.documents.schedule import AT_ONCE
from preservation.archive.repository import Repository
from preservation.archive.trust import rule_changes
from preservation.worker.evidence_records.job import TreeJob
from preservation.worker.intake import inbox
from preservation.worker.intake.receipts import Receipt
from preservation.worker.intake.sources import job as sources
from preservation.worker.intake.sources.reader import Arrival
from preservation.worker.integrity import ledger_check
from preservation.worker.integrity.replication import replicate
from preservation.worker.renewal.due import PAGE, DueDocuments
from preservation.worker.scheduling import passes, upkeep
from preservation.worker.scheduling.backlog_meter import BacklogMeter
from preservation.worker.scheduling.job_run import JobRun
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.services import Services
from preservation.worker.trust.watch import has_checks_due

_SECOND = timedelta(seconds=1)


@dataclass(frozen=True)
class DaemonJob:
    name: str
    work: Callable[[JobRun], Iterator[str] | list[str] | None]  # with problems that do not end it
    every: timedelta | None = None  # it runs so often too, whatever `schedule` says
    has_work: Callable[[Repository], bool] = lambda _: True  # asked before each of those runs
    # If one of those runs changes what this gives, the jobs after it do not wait for `schedule`.
    findings: Callable[[Repository], object] | None = None
    is_urgent: bool = False
    makes_work: bool = False  # for the jobs after it
    reads_sources: bool = False  # in a process that has its own limits, and shows no progress


class DaemonJobs:
    def __init__(self, report: PassReport) -> None:
        self._report = report
        self._trees: TreeJob | None = None  # from before the documents' turn
        self._rules: tuple[object, ...] | None = None  # those of the last renewal

    def in_order(self) -> list[DaemonJob]:
        return [
            DaemonJob("trusted lists", _trusted_lists, makes_work=True),
            DaemonJob("watch", _watch, 20 * _SECOND, has_checks_due, _revocations, makes_work=True),
            DaemonJob("renewal of evidence records", self._renew_records, makes_work=True),
            DaemonJob("inboxes", _inboxes, 20 * _SECOND, _has_arrivals, makes_work=True),
            DaemonJob("sources", _sources, makes_work=True, reads_sources=True),
            DaemonJob(
                "first stamps", self._first_stamps, 3 * _SECOND, _has_unstamped, is_urgent=True
            ),
            DaemonJob("renewal", self._renew, 3 * _SECOND, self._has_new_rules, makes_work=True),
            DaemonJob("evidence records", self._join_records, makes_work=True),
            DaemonJob("fixity", _fixity),
            DaemonJob("ledger check", _check_ledger),
            DaemonJob("export", _export),
            DaemonJob("seal", _seal, makes_work=True),
            DaemonJob("replica", _replicate),
            DaemonJob("tidying", _tidy),
        ]

    def _first_stamps(self, run: JobRun) -> None:
        started = run.turn().services.this_pass.started
        with run.repository.database.read() as connection:
            ids = schedule.new_ids(connection, started, PAGE, run.config.settings.tsa)
        self._renew_some(run, ids)

    def _renew(self, run: JobRun) -> None:
        turn = run.turn()
        started, self._rules = turn.services.this_pass.started, turn.rules
        with run.stoppable(), BacklogMeter(run.repository, run.stop) as meter:
            renew_ids = partial(self._renew_ids, run, meter)
            due = DueDocuments(run.repository.database, renew_ids, started, run.stop)
            due.renew()
            due.reassess()

    def _has_new_rules(self, repository: Repository) -> bool:
        """Whoever has just trusted a root, or loaded a policy, is waiting to see what came of it."""
        with repository.database.read() as connection:
            return self._rules not in (None, rule_changes.newest(connection))

    def _renew_some(self, run: JobRun, ids: Sequence[str]) -> None:
        with run.stoppable(), BacklogMeter(run.repository, run.stop, only_new=True) as meter:
            self._renew_ids(run, meter, ids)

    def _renew_ids(self, run: JobRun, meter: BacklogMeter, ids: Sequence[str]) -> None:
        turn = run.turn()
        # How much a cluster takes on at once is not known here.
        is_whole = ids and run.config.settings.cluster
        for part in [list(ids)] if is_whole else turn.slicer.slices(ids):
            if run.stop.is_set():
                return
            meter.save()
            with run.lending(part):
                for outcome in passes.renew_due(turn.services, turn.pool, part):
                    run.note_progress()
                    self._report.add(outcome)
                    meter.add(outcome)

    def _renew_records(self, run: JobRun) -> None:
        self._trees = run.turn().services.tree_job(self._report.add_tree)
        self._trees.before_documents()

    def _join_records(self, run: JobRun) -> None:
        def renew_woken() -> None:
            with run.repository.database.read() as connection:
                ids = schedule.due_ids(connection, AT_ONCE, PAGE)
            self._renew_some(run, ids)
            run.raise_if_stopped()

        trees = run.turn().services.tree_job(self._report.add_tree)
        if self._trees:
            trees.go_on_from(self._trees)
        trees.after_documents(renew_woken)


def _has_unstamped(repository: Repository) -> bool:
    with repository.database.read() as connection:
        return schedule.has_new_documents(connection, repository.clock.now())


def _revocations(repository: Repository) -> int | None:
    with repository.database.read() as connection:
        return rule_changes.count_revocations(connection)


def _has_arrivals(repository: Repository) -> bool:
    return any(any(inbox.arrivals(repository, each)) for each in repository.settings.inboxes)


def _trusted_lists(run: JobRun) -> list[str]:
    """The first job of a pass. It downloads without a turn, since that may take minutes."""
    services = run.turn(beside_writers=False).services
    # A practice archive's own services run only during a turn.
    if services.this_pass.redirects or not run.config.settings.eu_trusted_lists:
        return services.trusted_list_job().run()
    run.end_turn()
    with run.services(online=False) as outside:
        problems = outside.trusted_list_job().refresh()
    run.turn().services.trusted_list_job().review()
    return problems


def _watch(run: JobRun) -> None:
    watch = run.turn().services.certificate_watch()
    with run.stoppable():
        watch.run()


def _inboxes(run: JobRun) -> Iterator[str]:
    return inbox.take_in(run.repository, partial(run.in_slices, Services.inbox_intake))


def _sources(run: JobRun) -> Iterator[str]:
    def take_in(arrivals: list[Arrival]) -> Iterator[Receipt | None]:
        yield from run.in_slices(Services.source_intake, arrivals)
        run.end_turn()  # it fetches without one

    return sources.take_in(run.repository, take_in, run.stop)


def _fixity(run: JobRun) -> Iterator[str]:
    started = run.turn().services.this_pass.started
    check_all = partial(run.in_slices, Services.fixity_check)
    return upkeep.check_fixity(run.repository, check_all, started, run.stop)


def _check_ledger(run: JobRun) -> None:
    """It only reads, and so needs no turn."""
    run.stop_at_any_query()
    ledger_check.check_if_due(run.repository)


def _export(run: JobRun) -> None:
    if run.config.settings.export_to:
        upkeep.export_all(run.repository, run.turn().services.proofs, run.give_way)


def _seal(run: JobRun) -> None:
    sealer = run.turn().services.ledger_sealer()
    with run.lending(()):
        upkeep.seal_ledger(sealer)


def _replicate(run: JobRun) -> Iterator[str]:
    if run.config.settings.replica:
        run.turn()
        yield from replicate(run.repository, partial(run.in_slices, Services.replication), run.stop)


def _tidy(run: JobRun) -> None:
    run.turn()
    upkeep.tidy(run.repository)
