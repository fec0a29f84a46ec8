"""Trusting what the documents' chains end at, without certificate files."""

import io
from dataclasses import replace

import pikepdf
import pytest

from preservation import Archive
from preservation.sandbox.samples import blank_pdf, sign
from tests.helpers.list_office import published
from tests.helpers.office import DAY, HOUR, cli_in_process, json_lines
from tests.helpers.publisher import TSA, service
from tests.helpers.records import foreign_record
from tests.helpers.todo import fingerprint, listed, stranger_to, todo

KEYS = {"name", "fingerprint", "not_before", "not_after", "documents", "deadline"}

lists = pytest.fixture(published)


def missing(office):
    return {each["fingerprint"]: each for each in office.json("trust", "missing")}


def trust(office, identity, purpose, **options):
    arguments = "--fingerprint", fingerprint(identity), "--for", purpose
    return office.cli("trust", "add", *arguments, **options)


def test_a_root_is_taken_from_the_documents_only_when_a_person_says_so(office, sandbox):
    stranger = stranger_to(sandbox)
    root = fingerprint(stranger.root)
    ids = {office.add(sign(blank_pdf(n), stranger.issue(n), stranger), f"{n}.pdf") for n in "ab"}
    office.run()
    [found] = office.json("trust", "missing")
    assert found.keys() == KEYS | {"on_trusted_list", "sandbox"}
    assert (found["fingerprint"], found["documents"]) == (root, 2)
    assert found["not_after"][:10] == str(stranger.root.not_after.date())
    assert found["deadline"] == office.json("status")[0]["next_deadline"]
    [item] = todo(office).values()
    # Its TSA is untrusted too, but our own stamp has proved the signatures in time.
    assert (item["count"], item["fingerprint"], item["purposes"]) == (2, root, ["signers"])
    assert listed(office, "--cause", item["cause"]) == listed(office, "--chain-top", root) == ids
    assert office.states() == {"unproven"}

    for written, words in [
        (root[:16], "whole SHA-256"),
        ("zz" * 32, "no SHA-256 fingerprint"),
        (fingerprint(stranger.tsa), "No document's chain ends"),
    ]:
        refused = office.cli("trust", "add", "--fingerprint", written, "--for", "signers", expect=2)
        assert words in refused.stderr
    assert "either a FILE" in office.cli("trust", "add", "--for", "signers", expect=2).stderr
    assert root not in office.cli("trust", "list", "--json").stdout

    as_shown = ":".join(root[at : at + 2] for at in range(0, 64, 2)).upper()
    added = office.cli("trust", "add", "--fingerprint", as_shown, "--for", "signers")
    assert "fingerprint with its owner" in added.stderr and "not a root" not in added.stderr
    assert "trusted now" in todo(office)[item["cause"]]["remedy"]
    office.run()
    assert office.states() == {"protected"} and todo(office) == {}
    assert "would help none" in office.cli("trust", "missing").stdout
    trust(office, stranger.root, "timestamps")
    assert missing(office) == {}


def test_of_two_certificates_with_one_name_only_the_chosen_one_is_trusted(office, provider):
    twins = [provider.issue("Land Registry", "root") for _ in range(2)]
    genuine, forged = (
        office.add(sign(blank_pdf("x"), provider.issue("Ann", issuer=root)), f"{number}.pdf")
        for number, root in enumerate(twins)
    )
    office.run()
    assert missing(office).keys() == set(map(fingerprint, twins))
    assert office.cli("trust", "missing").stdout.count("has the same name") == 2
    trust(office, twins[0], "signers")
    office.run()
    assert missing(office).keys() == {fingerprint(twins[1])}
    assert office.info(forged).sub_indication == "NO_CERTIFICATE_CHAIN_FOUND"
    assert office.info(genuine).sub_indication != "NO_CERTIFICATE_CHAIN_FOUND"


def test_a_top_that_is_no_root_is_marked_and_goes_with_its_document(office, sandbox):
    stranger = stranger_to(sandbox)
    signer = stranger.issue("Ann Unusual")
    alone = replace(signer, issuer=None)
    document = office.add(sign(blank_pdf("x"), alone))
    assert missing(office).keys() == {fingerprint(signer)}
    assert "issuer's certificate is missing" in office.cli("trust", "missing").stdout
    office.cli("delete", document, "--reason", "asked for")
    trust(office, signer, "signers", expect=2)
    assert not any(b"Unusual" in each.read_bytes() for each in office.folder.glob("archive.db*"))
    office.add(sign(blank_pdf("y"), alone))
    assert "not a root" in trust(office, signer, "signers").stderr


def test_the_chain_of_an_attachment_is_found(office, sandbox, provider):
    stranger, outer = stranger_to(sandbox), io.BytesIO()
    with pikepdf.open(io.BytesIO(blank_pdf("cover"))) as pdf:
        pdf.attachments["inner.pdf"] = sign(blank_pdf("inner"), stranger.issue("Ann"), provider)
        pdf.save(outer)
    office.add(sign(outer.getvalue(), provider.issue("Bob"), provider))
    assert missing(office).keys() == {fingerprint(stranger.ca)}  # until a pass fetches its issuer
    trust(office, stranger.ca, "signers")
    office.run()
    assert office.states() == {"protected"}


@pytest.mark.parametrize("proof", ["signature time-stamp", "evidence record"])
def test_a_tsa_that_alone_proves_a_signature_is_asked_for(office, sandbox, provider, proof):
    stranger, signer = stranger_to(sandbox), provider.issue("Ann", life=DAY)
    pdf = sign(blank_pdf("x"), signer, stranger if proof == "signature time-stamp" else None)
    if proof == "evidence record":
        office.write("document.pdf.ers", foreign_record(stranger, pdf))
    office.wait(HOUR)
    office.configure(supplied=[office.write("supplied/ca.crl", provider.crl(provider.ca)).parent])
    office.wait(2 * DAY)
    document = office.add(pdf)
    office.run()
    [item] = todo(office).values()
    assert (item["fingerprint"], item["purposes"]) == (fingerprint(stranger.root), ["timestamps"])
    refused = office.cli("acknowledge", document, "--reason", "expired", expect=1)
    assert "can still be saved" in refused.stderr
    trust(office, stranger.root, "timestamps")
    office.run()
    assert office.info(document).verdict == "passed" and todo(office) == {}


def test_it_says_whether_a_trusted_list_has_the_certificate(office, lists, provider):
    listed_as_tsa, unlisted = (provider.issue(name, "root") for name in ("Listed", "Unlisted"))
    lists.publish("XB", service(TSA, listed_as_tsa))
    for number, root in enumerate([listed_as_tsa, unlisted]):
        office.add(sign(blank_pdf("x"), provider.issue("Ann", issuer=root)), f"{number}.pdf")
    office.run()
    on_list = {key: each["on_trusted_list"] for key, each in missing(office).items()}
    assert on_list == {fingerprint(listed_as_tsa): True, fingerprint(unlisted): False}


def test_a_real_archive_takes_no_sandbox_ca_and_no_swapped_bytes(office, sandbox, provider):
    stranger = stranger_to(sandbox)
    office.add(sign(blank_pdf("x"), stranger.issue("Ann")))
    real = office.place / "real"
    with Archive.create(real, tsa=["http://127.0.0.1:1"], eu_trusted_lists=True) as archive:
        archive.add(office.files)
    command = "--archive", real, "trust"
    [found] = json_lines(cli_in_process(*command, "missing", "--json").stdout)
    assert found["fingerprint"] == fingerprint(stranger.ca)
    add = "add", "--fingerprint", found["fingerprint"], "--for", "signers"
    assert "from the sandbox" in cli_in_process(*command, *add, expect=2).stderr

    office.sql("UPDATE untrusted_certificates SET der = :der", der=provider.ca.der)
    trust(office, stranger.ca, "signers", expect=2)
