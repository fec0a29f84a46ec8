"""What is remembered of a document's bytes never changes its judgement."""

import random

import pytest

from preservation.archive.documents.evidence_cache import are_current, decode_facts, encode_facts
from preservation.basics.content import Content
from preservation.evidence.signatures.walk import judge
from preservation.formats.registry import read_file
from preservation.library.operations import open_services
from preservation.sandbox.samples import (
    add_document_timestamp,
    add_validation_data,
    blank_pdf,
    sign,
)
from preservation.x509 import certificate, crypto, revocation
from preservation.x509.certificate import fingerprint
from preservation.x509.revocation import read_crl
from tests.helpers.office import DAY, YEAR, assert_whole

MEMORIES = (
    crypto.verify_digest,
    certificate.issued_by,
    revocation._signature_of,
    revocation._statement,
)


def under_a_large_crl(sandbox, provider):
    provider.behaviour.crl_filler = 4000
    signer = provider.issue("Signer", ocsp_url=None)
    pdf = sign(blank_pdf("x"), signer, provider)
    sandbox.advance(DAY)
    pdf = add_validation_data(pdf, provider, signer, provider.tsa, crls=True)
    return add_document_timestamp(pdf, provider), signer


def outcome(evidence, rules, now, outside):
    found = judge(evidence, rules, now, outside)
    return found.verdict, found.faults, found.protection, found.needs, found.to_embed


def test_remembered_and_fresh_agree_through_backdated_revocations(office, sandbox, provider):
    pdf, signer = under_a_large_crl(sandbox, provider)
    sha256, start, chance = fingerprint(pdf), sandbox.clock.now(), random.Random(17)
    facts = encode_facts(read_file(Content.of(pdf), ()).evidence, sha256)
    assert len(facts) < 20_000 < len(provider.crl(provider.ca))
    with office.repository() as repository, open_services(repository, online=False) as services:
        rules, verdicts = services.validator.rules, set()
    for _ in range(20):
        provider.revoked.clear()
        victim = chance.choice([signer, provider.tsa, provider.ca])
        reason = chance.choice(["key_compromise", "superseded"])
        provider.revoke(victim, start + chance.uniform(-3, 2) * DAY, reason)
        sandbox.clock.offset += chance.uniform(3, 20) * DAY
        outside = [read_crl(provider.crl(victim.issuer))][: chance.randint(0, 3)]
        now = sandbox.clock.now() + chance.choice([0, 0, 1, 7]) * YEAR
        remembered = outcome(decode_facts(facts, sha256), rules, now, outside)
        for each in MEMORIES:
            each.cache_clear()
        assert remembered == outcome(read_file(Content.of(pdf), ()).evidence, rules, now, outside)
        verdicts.add(remembered[0])
    assert {"passed", "indeterminate"} <= verdicts


@pytest.mark.worker_processes
def test_a_process_that_lacks_the_large_crl_reads_the_file(office, sandbox, provider):
    pdf, _ = under_a_large_crl(sandbox, provider)
    document = office.add(pdf)
    [(facts,)] = office.sql("SELECT data FROM facts")
    assert are_current(facts, document) and decode_facts(facts, document) is None
    office.wait_until_due()
    assert office.run().renewed == 1
    assert_whole(office, revisions=2)
