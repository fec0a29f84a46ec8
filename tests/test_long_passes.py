"""A pass may last for days, and what it remembers must neither go stale nor pile up."""

from contextlib import closing, contextmanager
from threading import Event

import pytest

from preservation.worker.bench import Bench, Shift
from preservation.worker.renewal import Task, tend
from tests.office import HOUR


@contextmanager
def one_pass(office):
    """In this process, and on a clock that moves with the sandbox's."""
    with office.repository() as repository:
        repository.clock = office.sandbox.clock
        with closing(Bench(repository, Shift(office.now, online=True), Event())) as bench:
            yield bench


@pytest.mark.parametrize("ocsp_down", [False, True])
def test_an_answer_that_runs_out_during_a_pass_is_fetched_again(office, provider, ocsp_down):
    provider.behaviour.data_lasts, provider.behaviour.ocsp_down = HOUR, ocsp_down
    documents = office.add_samples(3)
    with one_pass(office) as bench:
        for document in documents:
            outcome = tend(bench, Task(document))
            assert (outcome.problem, len(outcome.renewed)) == (None, 1)
            office.wait(2 * HOUR)
    assert office.tokens == 3
