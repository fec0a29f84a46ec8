"""The documents of a batch take turns and share one transaction, and nothing else."""

import time
from contextlib import contextmanager
from threading import Event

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
from preservation.worker.stages import all_at_once
from tests.helpers.office import DAY, assert_whole, spoil

pytestmark = pytest.mark.worker_processes


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    """So that no count depends on the machine's speed."""
    monkeypatch.setattr(batches, "COMMIT_AFTER", 3600)
    monkeypatch.setattr(batches, "SLOW_STAGE", 3600)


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


def results_of(job, items):
    found = {}
    Batch(job, items, Event(), found.update).run(16)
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
        assert all(all_at_once(job.work(each)) for each in begun)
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
        receipts = results_of(services.intake(), deliveries)
        assert len(commits) == 4  # the refusal, the batch, and two for the twin's name
    assert [each.result for each in receipts] == ["added", "refused", "added", "known"]
    assert receipts[3].known_as == "a.pdf"
    assert_whole(office, revisions=1)


class ThreeStages:
    """Notes each stage as it begins, such as "b2"."""

    def __init__(self, at_each=lambda _stage: None):
        self.seen, self.at_each = [], at_each

    def begin(self, items):
        return items

    def work(self, item):
        for number in range(1, 4):
            self.seen.append(f"{item}{number}")
            self.at_each(f"{item}{number}")
            if number < 3:
                yield
        return item

    def commit(self, done):
        return done


@pytest.fixture
def one_thread(monkeypatch):
    monkeypatch.setattr(Batch, "_threads_for", lambda *_: 1)


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize(
    ("concurrency", "slow_stage", "order"),
    [
        (16, 3600, "a1 b1 c1 a2 b2 c2 a3 b3 c3"),
        (2, 3600, "a1 b1 a2 b2 a3 c1 b3 c2 c3"),
        (1, 3600, "a1 a2 a3 b1 b2 b3 c1 c2 c3"),
        (16, -1, "a1 a2 a3 b1 b2 b3 c1 c2 c3"),
    ],
)
def test_only_as_many_take_turns_as_may_be_in_hand_and_no_slow_one(
    monkeypatch, concurrency, slow_stage, order
):
    monkeypatch.setattr(batches, "SLOW_STAGE", slow_stage)
    job, found = ThreeStages(), {}
    Batch(job, "abc", Event(), found.update).run(concurrency)
    assert job.seen == order.split() and found == dict(enumerate("abc"))


@pytest.mark.usefixtures("one_thread")
def test_after_a_stop_those_that_were_begun_are_finished_and_no_other():
    stop, found = Event(), {}
    job = ThreeStages(lambda stage: stage == "b1" and stop.set())
    Batch(job, "abc", stop, found.update).run(16)
    assert found == dict(enumerate("ab")) and "c1" not in job.seen


def test_an_error_in_one_leaves_no_other_half_done():
    def fail_once(stage):
        if stage == "b2":
            raise DatabaseError("away")

    job, found = ThreeStages(fail_once), {}
    with pytest.raises(DatabaseError):
        Batch(job, "abcdefghijkl", Event(), found.update).run(16)
    assert set(found.values()) == {stage[0] for stage in job.seen} - {"b"}


class SlowToCommit:
    def __init__(self):
        self.transactions = []

    def begin(self, items):
        return items

    def work(self, item):
        yield from ()
        time.sleep(0.005)
        return item

    def commit(self, done):
        self.transactions.append(len(done))
        time.sleep(0.1)
        return done


def test_after_a_slow_transaction_more_items_share_the_next(monkeypatch):
    monkeypatch.setattr(batches, "COMMIT_AFTER", 0.001)
    monkeypatch.setattr(batches, "_WAIT_PER_COMMIT_TIME", 3600)
    monkeypatch.setattr(batches, "_LONGEST_WAIT", 3600)
    job = SlowToCommit()
    Batch(job, range(20), Event(), lambda _: None).run(1)
    assert len(job.transactions) <= 3 and sum(job.transactions) == 20
