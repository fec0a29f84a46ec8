"""A pass may last for days, and nothing in it may go stale, pile up or get lost."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path
from threading import Event
from weakref import WeakSet

import pytest
from asn1crypto import ocsp

import preservation
from preservation.archive.documents.evidence_cache import encode_facts
from preservation.evidence.model import Evidence
from preservation.sandbox.samples import blank_pdf, sign
from preservation.worker.pool import Pool
from preservation.worker.renewal.step import Task
from preservation.worker.services import CurrentPass, Services
from preservation.x509 import revocation
from preservation.x509.encoding import octets, oid, sequence, tagged
from preservation.x509.revocation import Crl, read_ocsp
from tests.helpers.office import HOUR, SECOND

pytestmark = pytest.mark.worker_processes


@contextmanager
def one_pass(office):
    """In this process, and on a clock that moves with the sandbox's."""
    with office.repository() as repository:
        repository.clock = office.sandbox.clock
        with closing(
            Services(repository, CurrentPass(office.now, online=True), Event())
        ) as services:
            yield services


@pytest.mark.parametrize("ocsp_down", [False, True])
def test_an_answer_that_runs_out_during_a_pass_is_fetched_again(office, provider, ocsp_down):
    provider.behaviour.data_lasts, provider.behaviour.ocsp_down = HOUR, ocsp_down
    documents = office.add_samples(3)
    with one_pass(office) as services:
        for document in documents:
            outcome = services.renewal().run(Task(document))
            assert (outcome.problem, len(outcome.renewed)) == (None, 1)
            office.wait(2 * HOUR)
    assert office.tokens == 3


def test_room_that_a_rate_limit_opens_during_a_pass_goes_to_those_turned_away(office, provider):
    office.configure(tsa=[{"url": provider.tsa_url, "rate_limit": "1 per 1h"}])
    first, second, third = office.add_samples(3)
    with one_pass(office) as services:
        assert services.renewal().run(Task(first)).renewed
        assert not services.renewal().run(Task(second)).renewed
        office.wait(HOUR)
        assert not services.renewal().run(Task(third)).renewed
    with one_pass(office) as services:
        assert services.renewal().run(Task(second)).renewed


def test_a_stop_does_not_wait_for_a_hanging_tsa_once_for_each_document_in_hand(office, provider):
    office.configure(tsa=[{"url": provider.tsa_url, "timeout": "1s"}])
    provider.behaviour.tsa_delay = 3
    documents = office.add_samples(3)
    with one_pass(office) as services:
        services.stop.set()
        problems = [services.renewal().run(Task(each)).problem for each in documents]
    assert provider.requests["tsa"] == 1 and all("in time" in each for each in problems), problems


def test_large_crls_do_not_pile_up(office, provider, monkeypatch):
    monkeypatch.setattr(revocation, "ROOM_FOR_CRLS", 200_000)
    provider.behaviour.crl_filler = 2000
    signers = [
        provider.issue("Ann", issuer=provider.issue(f"CA {n}", "ca", issuer=provider.root))
        for n in range(12)
    ]
    documents = [
        office.add(sign(blank_pdf("x"), each, provider), f"{each.serial}.pdf") for each in signers
    ]
    provider.behaviour.ocsp_down = True
    office.wait(SECOND)
    earlier = WeakSet(each for each in gc.get_objects() if type(each) is Crl)
    with one_pass(office) as services:
        assert {services.renewal().run(Task(each)).state for each in documents} == {"protected"}
        gc.collect()
        assert sum(type(each) is Crl and each not in earlier for each in gc.get_objects()) <= 8
    assert provider.requests["crl"] == 14  # each CA's, the TSA's CA's and the root's, once


def test_one_documents_wrapping_of_a_response_does_not_reach_another(provider):
    sound = provider.ocsp_for(provider.tsa)
    basic = ocsp.OCSPResponse.load(sound)["response_bytes"]["response"].contents
    odd = sequence(b"\x0a\x01\x00", tagged(0, sequence(oid("1.2.3"), octets(basic))), octets(b"x"))
    assert read_ocsp(odd) is read_ocsp(sound)
    assert read_ocsp(sound).der == sound


def test_facts_belong_to_the_code_that_was_loaded_not_to_what_was_installed_since(tmp_path):
    shutil.copytree(Path(preservation.__file__).parent, tmp_path / "preservation")
    script = """if True:
        from preservation.archive.documents.evidence_cache import encode_facts
        from preservation.evidence.model import Evidence
        with open("preservation/formats/pdf/reader.py", "a") as source:
            source.write("UPGRADED = True\\n")
        print(encode_facts(Evidence(0), "00" * 32).hex())
    """
    old_code = encode_facts(Evidence(0), "00" * 32).hex()
    command = [sys.executable, "-c", script]
    runs = [subprocess.check_output(command, cwd=tmp_path, text=True).strip() for _ in range(2)]
    assert runs[0] == old_code != runs[1]


class SignalsItselfAtFirst:
    def __init__(self, _services):
        pass

    def run(self, number):
        if number == 0:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(0.1)
        return number


def test_a_worker_that_is_told_to_stop_alone_loses_no_work(office):
    office.configure(workers=1, concurrency=1)
    with one_pass(office) as services, closing(Pool(services)) as pool:
        done = pool.run(SignalsItselfAtFirst, range(10))
        assert sorted(done) == list(range(10))
