"""The documents of a batch share one transaction, and nothing else."""

from contextlib import contextmanager
from threading import Barrier, Event

import pytest
from sqlalchemy import event

from preservation.archive import journal
from preservation.archive.database.connection import DatabaseError
from preservation.library.operations import open_services
from preservation.sandbox.samples import signed_pdf
from preservation.worker import batches
from preservation.worker.batches import Batch
from preservation.worker.intake.deliveries import Delivery
from preservation.worker.renewal.step import Task
from tests.helpers.office import DAY, assert_whole, spoil

pytestmark = pytest.mark.worker_processes


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    """So that no count depends on the machine's speed."""
    monkeypatch.setattr(batches, "COMMIT_AFTER", 3600)


@contextmanager
def counting_commits(office, *, online=True):
    with (
        office.repository() as repository,
        journal.writing(repository),
        open_services(repository, online=online) as services,
    ):
        commits = []
        event.listen(repository.database.engine, "commit", commits.append)
        yield services, commits


def results_of(job, items, threads=16):
    found = {}
    Batch(job, items, Event(), found.update).run(threads)
    return [found[index] for index in range(len(items))]


@pytest.mark.both_databases
def test_first_stamps_share_one_transaction_whatever_becomes_of_each(office):
    first, damaged, *others = office.add_samples(6)
    office.wait(DAY)
    spoil(office.parts(damaged) / "0000.pdf")
    with counting_commits(office) as (services, commits):
        job = services.renewal()
        job.run(Task(first))  # it fetches what all share
        commits.clear()
        outcomes = results_of(job, [Task(each) for each in (damaged, "0" * 64, *others)])
        assert len(commits) == 1
    assert [each and each.state for each in outcomes] == ["blocked", None, *["protected"] * 4]
    assert [each.document_id for each in office.events("failure")] == [damaged]
    assert len(office.events("renewal")) == 5
    answers = office.sql("SELECT count(*) FROM validation_cache WHERE key LIKE 'ocsp:%'")
    assert answers == [(7,)]  # five signers', the TSA's and the CA's


@pytest.mark.both_databases
def test_one_that_cannot_be_recorded_keeps_no_other_out(office):
    ids = office.add_samples(4)
    office.wait(DAY)
    with counting_commits(office) as (services, _):
        job, recorded = services.renewal(), []
        begun = job.begin([Task(each) for each in ids])
        job.begin = lambda _tasks: begun
        for table in ("facts", "prefixes", "revisions", "waiting_leaves"):
            office.sql(f"DELETE FROM {table} WHERE document_id = :id", id=ids[1])
        office.sql("DELETE FROM documents WHERE id = :id", id=ids[1])
        with pytest.raises(DatabaseError):
            Batch(job, ids, Event(), recorded.extend).run(1)
    assert [outcome.document_id for _, outcome in recorded] == [ids[0], *ids[2:]]
    assert [each.revisions for each in office.documents()] == [2, 2, 2]


def test_a_kill_before_the_transaction_loses_no_token(office):
    ids = office.add_samples(5)
    office.wait(DAY)
    with counting_commits(office) as (services, _):
        job = services.renewal()
        begun = job.begin([Task(each) for each in ids])
        assert all(job.work(each) for each in begun)
    assert office.tokens == 5 and {each.revisions for each in office.documents()} == {1}
    assert office.run().ok
    assert office.tokens == 5 and len(office.events("adoption")) == 5
    assert_whole(office, revisions=2)


@pytest.mark.both_databases
def test_intake_shares_one_transaction_and_tells_twins_and_junk_apart(office):
    first, second = (signed_pdf(office.sandbox, "B-LTA", title) for title in "ab")
    files = {"a.pdf": first, "junk.pdf": b"junk", "b.pdf": second, "twin.pdf": first}
    deliveries = [Delivery(office.write(name, data), name) for name, data in files.items()]
    with counting_commits(office, online=False) as (services, commits):
        # Of twins in two threads, either may be first to store its name.
        receipts = results_of(services.intake(), deliveries, threads=1)
        assert len(commits) == 4  # the refusal, the batch, and two for the twin's name
    assert [each.result for each in receipts] == ["added", "refused", "added", "known"]
    assert receipts[3].known_as == "a.pdf"
    assert_whole(office, revisions=1)


class Letters:
    """Notes each item as its work begins, and the size of each transaction."""

    def __init__(self, at_work=lambda _item: None, at_commit=lambda: None):
        self.begun, self.transactions = [], []
        self.at_work, self.at_commit = at_work, at_commit

    def begin(self, items):
        return items

    def work(self, item):
        self.begun.append(item)
        self.at_work(item)
        return item

    def commit(self, done):
        self.transactions.append(len(done))
        self.at_commit()
        return done


@pytest.mark.parametrize("concurrency", [1, 3])
def test_as_many_are_in_hand_as_may_be_and_the_most_urgent_begin_first(concurrency):
    together, rounds, found = Barrier(concurrency, timeout=60), [], {}

    def meet(_item):
        if together.wait() == 0:
            rounds.append(set(job.begun))
        together.wait()

    job = Letters(meet)
    Batch(job, "abcdef", Event(), found.update).run(concurrency)
    assert rounds[0] == set("abcdef"[:concurrency]) and found == dict(enumerate("abcdef"))


def test_after_a_stop_those_that_were_begun_are_finished_and_no_other():
    stop, found = Event(), {}
    job = Letters(lambda item: stop.set() if item == "b" else stop.wait(60))
    Batch(job, "abc", stop, found.update).run(2)
    assert found == dict(enumerate("ab")) and "c" not in job.begun


def test_an_error_in_one_leaves_no_other_half_done():
    def fail_once(item):
        if item == "b":
            raise DatabaseError("away")

    job, found = Letters(fail_once), {}
    with pytest.raises(DatabaseError):
        Batch(job, "abcdefghijkl", Event(), found.update).run(16)
    assert set(found.values()) == set(job.begun) - {"b"}


def test_what_finishes_during_a_slow_transaction_shares_the_next(monkeypatch):
    monkeypatch.setattr(batches, "COMMIT_AFTER", 0)
    is_committing, has_reached_last = Event(), Event()

    def at_work(item):
        if item == 1:
            is_committing.wait(60)
        elif item == 19:
            has_reached_last.set()

    def at_commit():
        is_committing.set()
        has_reached_last.wait(60)

    job = Letters(at_work, at_commit)
    Batch(job, range(20), Event(), lambda _: None).run(1)
    assert len(job.transactions) <= 3 and sum(job.transactions) == 20
