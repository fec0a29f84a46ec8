"""The validation report of a document or a file: its answer, and what that rests on."""

import hashlib
import io
import subprocess
from contextlib import contextmanager

import pikepdf
import pytest
from asn1crypto import ocsp
from cryptography.hazmat.primitives import hashes
from lxml import html

from preservation.audit.reports.etsi import NAMESPACE, as_etsi
from preservation.audit.reports.page import as_html
from preservation.basics.clock import Clock
from preservation.library.reports import document_report
from preservation.sandbox.samples import add_document_timestamp, blank_pdf, sign, signed_pdf
from preservation.sandbox.world import Sandbox
from preservation.text import day
from tests.formats.pdf.test_attachments import with_attachments
from tests.helpers import schemas
from tests.helpers.list_office import published
from tests.helpers.office import DAY, HOUR, YEAR, cli_in_process, spoil
from tests.helpers.records import add_second_provider, next_day
from tests.helpers.todo import altered_pdf, stranger_to
from tests.helpers.web import call, served, token
from tests.helpers.xml_signing import INVOICE, pdf_with, sign_xml

V = {"v": NAMESPACE}


def report_on(office, document, at=None):
    with office.repository() as repository:
        return document_report(repository, document, at)


def page_of(office, *arguments):
    """The outcome, which alone decides the colours, and the words."""
    office.cli("report", *arguments, "--output", office.place / "report.html")
    body = html.parse(office.place / "report.html").getroot().body
    return body.get("class"), " ".join(body.text_content().split())


def assert_proofs_are_the_judgements(report):
    """The stamp that the report names is the one that the walk went by."""
    times = {each.label: each.time for each in report.stamps}
    for each in report.signatures:
        assert times.get(each.grounds.proved_by) == each.result.proved_at


@pytest.mark.quick
def test_it_names_all_that_the_verdict_rests_on(office, provider):
    signer = provider.issue("Ann")
    document = office.add(signed_pdf(office.sandbox, "B-T", "deed", signer))
    assert office.run().ok
    [shown] = office.json("show", document)
    report, file = shown["validation"], office.export(document).read_bytes()
    assert (report["verdict"], report["answer"]["outcome"]) == (shown["verdict"], "proved")
    assert report["file"]["sha256"] == hashlib.sha256(file).hexdigest()
    [signature] = report["signatures"]
    grounds, chain = signature["grounds"], [each.certificate for each in signer.chain]
    assert signature["result"] == shown["signatures"][0]
    assert [(c["sha256"], int(c["serial"], 16)) for c in grounds["path"]] == [
        (each.fingerprint(hashes.SHA256()).hex(), each.serial_number) for each in chain
    ]
    assert chain[1].subject.rdns[-1].rfc4514_string() in grounds["path"][0]["issuer"]
    assert "named it in the archive's settings" in grounds["anchor"]["why"]
    assert [(each["label"], each["kind"]) for each in report["stamps"]] == [
        ("T1", "signature"),
        ("T2", "document"),
    ]
    with pikepdf.open(io.BytesIO(file)) as pdf:
        held = [each.read_bytes() for each in pdf.Root.DSS.OCSPs]
    serials = {
        hashlib.sha256(each).hexdigest(): single["cert_id"]["serial_number"].native
        for each in held
        for single in ocsp.OCSPResponse.load(each).response_data["responses"]
    }
    assert [(serials[each["sha256"]], each["proved_by"]) for each in grounds["revocation"]] == [
        (each.serial_number, "T2") for each in chain[:2]
    ]
    assert (grounds["proved_by"], grounds["without_data"]) == ("T1", [])

    outcome, words = page_of(office, document)
    assert outcome == "proved" and len(report["answer"]["sentences"]) == 3
    assert " ".join(report["answer"]["sentences"]) in words.partition("Timeline")[0]
    for each in (*grounds["path"], *grounds["revocation"]):
        assert each["sha256"] in words
    assert "version 1 in the archive" in words and report["method"]["program"] in words


def test_what_does_not_pass_is_never_shown_as_proved(office, provider):
    revoked = provider.issue("Rex")
    provider.revoke(revoked)
    office.wait(HOUR)
    files = {
        "altered": altered_pdf(office.sandbox, "x"),
        "untrusted": sign(blank_pdf("y"), stranger_to(office.sandbox).issue("Sam"), provider),
        "revoked": signed_pdf(office.sandbox, "B-T", "z", revoked),
        "damaged": signed_pdf(office.sandbox, "B-T", "w"),
    }
    ids = {name: office.add(data, f"{name}.pdf") for name, data in files.items()}
    office.run()
    spoil(office.parts(ids["damaged"]) / "0000.pdf")
    said = {
        "altered": "Not valid",
        "untrusted": "which is no trust anchor",
        "revoked": "Rex: revoked since",
        "damaged": "The file cannot be judged",
    }
    for name, document in ids.items():
        for when in ([], ["--at", day(office.now + 9 * DAY)]):
            outcome, words = page_of(office, document, *when)
            assert outcome == "not_proved" and said[name] in words and "ever since" not in words


def test_a_past_day_is_answered_with_the_evidence_of_that_day(office, provider):
    signer = provider.issue("Ann", life=20 * YEAR)
    office.wait(10 * DAY)
    before = office.now - 5 * DAY  # its certificate was valid, and it had signed nothing
    document = office.add(signed_pdf(office.sandbox, "B-T", "deed", signer))
    assert office.run().ok
    asked = office.now + YEAR
    office.wait_until_due()
    assert office.run().renewed == 1

    then = report_on(office, document, asked)
    assert (then.answer.outcome, then.file.state_then) == ("proved", "protected")
    assert len(then.stamps) == 2 and len(report_on(office, document).stamps) == 3
    assert all(r.this_update <= asked for each in then.stamps for r in each.grounds.revocation)
    assert "provable ever since" in then.answer.sentences[1]
    early = report_on(office, document, before)
    assert (early.answer.outcome, early.sub_indication, early.stamps) == (
        "not_proved",
        "NO_POE",
        [],
    )
    assert 'the signature of "Ann" existed then' in early.answer.sentences[0]
    assert "It passes today" in early.answer.sentences[1]
    for start, covered in ((asked, True), (before, False)):
        [coverage] = office.json("audit", document, "--coverage", "--from", day(start))
        assert coverage["covered"] is covered and coverage["since"].startswith(day(start))

    until = office.info(document).protected_until
    assert page_of(office, document, "--at", day(until - 2 * DAY))[0] == "forecast"
    assert page_of(office, document, "--at", day(until + DAY))[0] == "not_proved"
    too_late = " ".join(report_on(office, document, until + DAY).answer.sentences)
    assert "ever since" not in too_late and "look for" not in too_late
    office.wait(until - office.now + 30 * YEAR)
    lapsed = report_on(office, document, asked)
    assert (lapsed.verdict, lapsed.answer.outcome) == ("indeterminate", "not_proved")
    assert lapsed.answer.sentences[1].startswith("Today it does not pass")


def test_a_day_between_signing_and_intake_is_confirmed_by_later_revocation_data(office, provider):
    sound, revoked = provider.issue("Ann"), provider.issue("Bob")
    provider.revoke(revoked)
    office.wait(HOUR)
    files = [signed_pdf(office.sandbox, "B-T", "deed", each) for each in (sound, revoked)]
    asked = office.now + 10 * DAY
    office.wait(100 * DAY)
    ids = [office.add(each) for each in files]
    office.run()
    confirmed, refuted = (report_on(office, each, asked).answer for each in ids)
    assert (confirmed.outcome, refuted.outcome) == ("reserved", "not_proved")
    assert confirmed.headline == f"Valid on {day(asked)}, as later revocation data shows"


@pytest.mark.parametrize("has_other_proof", [False, True])
def test_a_compromised_tsas_stamp_does_not_speak_for_a_past_day(office, provider, has_other_proof):
    if has_other_proof:
        add_second_provider(office)
    [document] = office.protected()
    asked = office.now + 5 * DAY
    office.wait(10 * DAY)
    provider.revoke(provider.tsa)
    provider.roll_over()
    office.wait(10 * DAY)
    office.run()
    office.wait(HOUR)
    office.run()
    assert report_on(office, document).verdict == "passed"  # its signer is still valid
    then = report_on(office, document, asked)
    assert then.sub_indication == (None if has_other_proof else "NO_POE")
    assert (then.answer.outcome != "not_proved") == has_other_proof
    assert ("no longer count" not in then.answer.sentences[0]) == has_other_proof
    assert (b"total-passed" in as_etsi(then)) == has_other_proof


def test_a_gap_is_told_though_the_signature_passes_again(office, provider):
    signer = provider.issue("Ann", life=9 * YEAR)
    document = office.add(signed_pdf(office.sandbox, "B-T", "deed", signer))
    assert office.run().ok
    office.wait(office.info(document).protected_until - office.now + 30 * DAY)
    office.settle()
    office.wait(10 * DAY)
    report = report_on(office, document)
    assert (report.verdict, report.answer.outcome) == ("passed", "reserved")
    assert "has not been protected throughout" in report.answer.sentences[1]
    [since] = office.json("audit", document, "--coverage", "--from", day(office.now - 2 * DAY))
    assert since["covered"] and not office.json("audit", document, "--coverage")[0]["covered"]


def test_records_xml_and_attachments_are_followed_to_their_stamps(office, provider, need, corpus):
    need("xmlsec1")
    add_second_provider(office)
    xml = sign_xml(INVOICE, provider.issue("Seller"))
    inner = signed_pdf(office.sandbox, "B-LT", "inner")
    ids = [
        office.add(xml, "invoice.xml"),
        office.add(pdf_with(xml), "embedded.pdf"),
        office.add(with_attachments({"inner.pdf": inner}), "attached.pdf"),
    ]
    office.settle()
    for _ in range(3):
        next_day(office)
    lone, embedded, attached = reports = [report_on(office, each) for each in ids]
    for report in reports:
        assert report.answer.outcome == "proved"
        assert all(each.proved_by for each in report.signatures[0].grounds.revocation)
        assert_proofs_are_the_judgements(report)
        root = schemas.valid(corpus, schemas.ETSI, as_etsi(report))
        [main] = root.xpath("v:SignatureValidationReport/*/v:MainIndication/text()", namespaces=V)
        assert main == "urn:etsi:019102:mainindication:total-passed"
    assert lone.evidence_records and "record" in {each.kind for each in lone.stamps}
    assert b"Keep that record with the file" in as_html(lone)
    assert "archive" in {each.kind for each in embedded.stamps} and embedded.spare_record
    assert attached.signatures[0].result.attachment == "inner.pdf"
    assert ["pages are not signed" in each.answer.headline for each in reports] == [
        False,
        True,
        True,
    ]
    assert b"Level without its record" in as_html(lone)
    for each in ids:
        assert report_on(office, each, office.now - DAY).answer.outcome == "proved"


def test_an_anchor_from_a_trusted_list_says_so(office, provider):
    with contextmanager(published)(office, provider):
        [document] = office.protected()
    [signature] = report_on(office, document).signatures
    assert signature.grounds.anchor.why.startswith("The trusted list of")


@pytest.mark.quick
def test_inspect_writes_one_with_no_archive(tmp_path, monkeypatch, need):
    monkeypatch.chdir(tmp_path)
    with Sandbox(tmp_path / "sandbox", Clock(-HOUR)) as sandbox:  # `inspect` has the real clock
        provider = sandbox.provider()
        (tmp_path / "a.pdf").write_bytes(signed_pdf(sandbox, "B-LTA", "deed"))
        (tmp_path / "b.pdf").write_bytes(add_document_timestamp(blank_pdf("x"), provider))
    given = ["--trust", sandbox.anchors]

    def refusal(*arguments):
        return cli_in_process("inspect", *given, *arguments, expect=2).stderr

    assert "is to be judged" in refusal("a.pdf", "--report", "a.pdf", "--force")
    assert "is no report" in refusal("a.pdf", "--report", "b.pdf")
    assert "too far ahead" in refusal("a.pdf", "--at", "9999-12-31")
    assert "single file" in refusal("a.pdf", "b.pdf", "--report", "r.html")
    cli_in_process("inspect", "b.pdf", *given, "--report", "r.html")
    assert "no signature is judged" in (tmp_path / "r.html").read_text()
    assert "passed" in cli_in_process("inspect", "a.pdf", *given, "--report", "r.html").stdout

    need("chromium", "pdftotext")
    browser = ["chromium", "--headless", "--no-sandbox", "--disable-background-networking"]
    subprocess.run(
        [
            *browser,
            "--user-data-dir=profile",
            "--no-pdf-header-footer",
            "--print-to-pdf=r.pdf",
            "r.html",
        ],
        check=True,
        capture_output=True,
        timeout=120,
    )
    printed = subprocess.check_output(["pdftotext", "-layout", "r.pdf", "-"], text=True)
    for each in ("SANDBOX", "Timeline", "Page 1 of"):
        assert each in printed.split("\f")[0]
    assert "It was given for this check" in printed
    assert provider.root.certificate.fingerprint(hashes.SHA256()).hex() in printed


def test_the_api_and_the_command_give_etsi_reports(office, provider, corpus):
    revoked = provider.issue("Rex")
    provider.revoke(revoked)
    office.wait(HOUR)
    document = office.add(sign(signed_pdf(office.sandbox, "B-T", "z"), revoked, provider))
    office.run()
    for _ in range(2):  # its own report is replaced without --force
        office.cli("report", document, "--format", "etsi", "--output", office.place / "r.xml")
    reader = token(office, "read")
    with served(office) as url:
        route = f"{url}/api/v1/documents/{document}/report"
        fetched = call("GET", f"{route}?format=etsi", reader)
        assert b"Not provable" in call("GET", f"{route}?at=2020-01-01", reader).data
        for wrong in ("at=soon", "at=9999-12-31", "at=2099-01-01&format=etsi"):
            assert call("GET", f"{route}?{wrong}", reader).status == 400
    for xml in (fetched.data, (office.place / "r.xml").read_bytes()):
        root = schemas.valid(corpus, schemas.ETSI, xml)
        found = root.xpath("v:SignatureValidationReport/v:SignatureValidationStatus", namespaces=V)
        assert [[e.text.rpartition(":")[2] for e in each[:-1]] for each in found] == [
            ["total-passed"],
            ["indeterminate", "REVOKED_NO_POE"],
        ]
        assert found[1].find(".//v:RevocationTime", V) is not None
