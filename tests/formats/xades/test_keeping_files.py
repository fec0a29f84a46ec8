"""Signed XML from intake on, renewed by evidence records."""

import pytest
from lxml import etree

from preservation.sandbox.tokens import TsaFault
from preservation.worker.evidence_records.proofs import Proofs
from preservation.worker.validation import Validator
from tests.helpers import xml_signing as x
from tests.helpers.office import DAY, HOUR, YEAR, assert_whole
from tests.helpers.records import add_second_provider, foreign_record
from tests.helpers.xml_files import enveloping, recoded
from tests.helpers.xml_signing import INVOICE, reference, sign_xml


def passes(office, count=5):
    for _ in range(count):
        office.run()
        office.wait(DAY + HOUR)


def exported(office, document, revision=None):
    with office.repository() as repository:
        proof = Proofs(repository, (), Validator(repository, None)).best(document, revision)
    data = proof.content.read(0, proof.content.size)
    return office.write("kept.xml", data), office.write("kept.xml.ers", proof.record)


@pytest.mark.parametrize(
    ("renew_with", "strict", "revisions", "tokens"),
    [
        # The second augmentation adds the signer's status from after the signature time-stamp.
        ("document-timestamps", False, 3, 3),
        ("evidence-records", False, 2, 0),
        ("evidence-records", True, 3, 3),
    ],
)
def test_it_passes_after_15_years_and_a_rebuild(
    office, signer, renew_with, strict, revisions, tokens
):
    office.configure(renew_with=renew_with, strict_revocation=strict)
    long = INVOICE.replace("100", "100 " * 20_000)
    files = {
        "enveloped.xml": sign_xml(INVOICE, signer),
        "enveloping.xml": enveloping(signer),
        "shrinks.xml": recoded(sign_xml(long, signer), "UTF-16", "utf-16-le", "\ufeff"),
    }
    originals = {office.add(xml, name): xml for name, xml in files.items()}
    passes(office)
    assert_whole(office, revisions)

    until = office.now + 15 * YEAR
    while office.now < until:
        office.wait_until_due()
        passes(office, 2)
    office.lose_database()
    office.cli("rebuild")
    passes(office, 2)
    assert_whole(office, revisions)
    for document, original in originals.items():
        file, record = exported(office, document)
        assert x.xmlsec_accepts(file.read_bytes(), signer)
        report = office.inspect(file, evidence_record=record)
        assert (report.verdict, report.notes) == ("passed", [])
        assert office.inspect(file).verdict == "indeterminate"
        assert office.tokens == tokens * len(files)

        file, record = exported(office, document, 0)
        assert file.read_bytes() == original
        assert office.inspect(file, evidence_record=record).evidence_record.intact


def test_unsigned_content_is_noted_without_a_word_of_pages(office, signer):
    report = office.inspect(sign_xml(INVOICE, signer, reference("#total")))
    assert report.notes == ['"XML#1" signs only chosen elements of its XML document.']


def test_what_cannot_be_augmented_is_never_shown_as_protected(office, provider, signer):
    files = {
        "altered.xml": sign_xml(INVOICE, signer).replace(b">100 ", b">900 "),
        "detached.xml": x.detached(b"<a/>", "a.xml", signer),
        "plain.xml": x.signed_with("rsa-pss", provider),
    }
    for name, xml in files.items():
        office.add(xml, name)
    passes(office)
    found = {each.name: (each.state, each.revisions) for each in office.documents()}
    assert found == {
        "altered.xml": ("unproven", 1),
        "detached.xml": ("unproven", 1),
        "plain.xml": ("blocked", 1),
    }


def test_a_package_calls_it_xml_and_can_be_added_again(office, signer):
    document = office.add(sign_xml(INVOICE, signer), "invoice.xml")
    passes(office)
    bag = office.place / "bag"
    office.cli("export", "--package", "--output", bag)
    assert (bag / "data/invoice.xml").read_bytes() == office.export(document).read_bytes()
    premis = etree.parse(bag / f"metadata/premis/{document}.xml")
    assert premis.findtext(".//{*}formatName") == "application/xml"
    assert [each["result"] for each in office.json("add", bag)] == ["known"]


def test_it_is_not_written_anew_once_only_its_record_proves_it(office, provider):
    signer = provider.issue("Seller", life=60 * DAY)
    document = office.add(sign_xml(INVOICE, signer), "invoice.xml")
    office.run()
    office.wait(70 * DAY)
    passes(office, 1)
    info = office.info(document)
    assert (info.state, info.revisions, office.tokens) == ("blocked", 1, 0)
    assert "passes only with the evidence record" in info.reason


@pytest.mark.parametrize("renew_with", ["document-timestamps", "evidence-records"])
def test_a_signer_that_expires_within_a_day_is_saved(office, provider, renew_with):
    office.configure(renew_with=renew_with)
    office.add(sign_xml(INVOICE, provider.issue("Seller", life=12 * HOUR)), "invoice.xml")
    for _ in range(4):
        office.run()
        office.wait(2 * HOUR)
    office.wait(YEAR)
    office.run()
    assert_whole(office)


def test_a_record_that_comes_later_still_finds_the_file_as_it_was(office, provider):
    xml = sign_xml(INVOICE, provider.issue("Seller", life=60 * DAY))
    record = foreign_record(provider, xml)
    office.wait(70 * DAY)
    document = office.add(xml, "invoice.xml")
    passes(office, 2)
    assert (office.info(document).state, office.info(document).revisions) == ("unproven", 1)
    office.write("invoice.xml.ers", record)
    office.cli("add", office.files / "invoice.xml")
    office.run()
    assert office.detail(document).report.signatures[0].proved_at < office.now - 70 * DAY


def test_it_passes_again_when_its_records_root_is_trusted_again(office, signer):
    office.configure(renew_with="evidence-records")
    add_second_provider(office)
    document = office.add(sign_xml(INVOICE, signer), "invoice.xml")
    passes(office, 3)
    office.wait(2 * YEAR + 100 * DAY)
    [root] = office.sandbox.anchors.glob("second-*")
    aside = root.rename(office.place / root.name)
    passes(office, 2)
    assert office.states() == {"unproven"}
    aside.rename(root)
    passes(office, 2)
    assert (office.info(document).state, office.info(document).revisions) == ("protected", 2)


def quarter_days(office, count):
    for _ in range(count):
        office.run()
        office.wait(6 * HOUR)


@pytest.mark.parametrize("has_had_its_tree_today", [False, True])
def test_short_lived_answers_settle_it_at_once_with_its_earliest_proof(
    office, provider, has_had_its_tree_today
):
    office.configure(renew_with="evidence-records")
    provider.behaviour.ocsp_lasts = 8 * HOUR
    if has_had_its_tree_today:
        office.protected()
    signer = provider.issue("Seller", life=60 * DAY)
    document = office.add(sign_xml(INVOICE, signer), "invoice.xml")
    office.run()
    first_pass = office.now
    provider.revoke(signer, office.now + HOUR)
    quarter_days(office, 6)
    office.wait(YEAR)
    office.run()
    info = office.info(document)
    assert (info.state, info.revisions, office.tokens) == ("protected", 2, 0)
    assert office.detail(document).report.signatures[0].proved_at <= first_pass


def test_it_gets_a_time_stamp_if_its_data_was_stale_before_a_tree_came(office, provider, signer):
    office.configure(renew_with="evidence-records")
    provider.behaviour.ocsp_lasts, provider.behaviour.tsa_fault = 8 * HOUR, TsaFault.DOWN
    document = office.add(sign_xml(INVOICE, signer), "invoice.xml")
    quarter_days(office, 4)
    assert office.info(document).revisions == 2
    provider.behaviour.tsa_fault = None
    quarter_days(office, 12)
    assert_whole(office, revisions=4)
    assert office.detail(document).report.signatures[0].level == "B-LTA"


@pytest.mark.parametrize("renew_with", ["document-timestamps", "evidence-records"])
def test_it_comes_to_rest_though_its_tsas_data_is_stale_before_each_tree(
    office, signer, renew_with
):
    office.configure(renew_with=renew_with, strict_revocation=renew_with == "evidence-records")
    office.provider.behaviour.ocsp_lasts = 8 * HOUR
    document = office.add(sign_xml(INVOICE, signer), "invoice.xml")
    quarter_days(office, 2)
    passes(office, 5)
    assert (office.info(document).state, office.info(document).revisions) == ("protected", 3)


def test_newer_data_in_its_record_is_no_cause_to_write_it_anew(office, provider):
    office.configure(renew_with="evidence-records")
    provider.behaviour.ocsp_lasts = HOUR
    xml = x.stamped(sign_xml(INVOICE, provider.issue("Seller", life=20 * DAY)), provider)
    provider.behaviour.tsa_fault = TsaFault.DOWN
    document = office.add(xml, "invoice.xml")
    quarter_days(office, 2)
    office.wait(30 * DAY)
    provider.behaviour.tsa_fault = None
    passes(office, 2)
    office.wait_until_due()
    passes(office, 2)
    office.lose_database()
    office.cli("rebuild")
    passes(office, 1)
    assert (office.info(document).state, office.info(document).revisions) == ("protected", 2)
