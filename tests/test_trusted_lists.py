"""Every test that refreshes names a list of lists on loopback, or a folder."""

import hashlib
import inspect
import json
import shutil
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import bagit
import pytest
from asn1crypto import core
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp
from lxml import etree
from pyhanko.sign.validation.qualified import eutl_parse

from preservation.archive.repository import Repository, Site
from preservation.archive.trusted_lists import refresh_problem
from preservation.errors import UnreadableError
from preservation.evidence.certificate import read_certificate
from preservation.inspection import Inspector
from preservation.operations import working
from preservation.pki import list_format, list_sources
from preservation.sandbox import tokens
from preservation.sandbox.samples import add_document_timestamp, blank_pdf, sign, signed_pdf
from preservation.worker.trusted_lists import list_findings, refresh_if_due
from tests.office import DAY, HOUR, SECOND, YEAR, cli, cli_in_process, json_lines, spoil
from tests.publisher import (
    CA,
    LONG_AGO,
    RESPONDER,
    TSA,
    Publisher,
    only_for,
    qualifier,
    service,
    tag,
    withdrawn,
)
from tests.servers import serving

POLICY = "2.999.1"
QUALIFIED, UNDER_OTHER_LAW = "0.4.0.1862.1.1", "0.4.0.1862.1.7"
WITHDRAWAL = "NO_CERTIFICATE_CHAIN_FOUND_NO_POE"


@pytest.fixture
def lists(office, provider):
    """The office trusts nothing but these lists. XA has its CA and, directly, its TSA."""
    publisher = Publisher(office.sandbox)
    with serving(publisher.answer) as server:
        publisher.url, publisher.seen = server.url, server.seen
        publisher.publish_list_of_lists()
        publisher.publish("XA", service(CA, provider.ca), service(TSA, provider.tsa))
        publisher.publish("XB")
        office.configure(
            trust=[],
            eu_trusted_lists=True,
            trusted_lists_url=f"{server.url}/EU.xml",
            trusted_lists_signers=[office.write("signers.pem", publisher.commission.pem)],
        )
        yield publisher


def refresh(office, after=DAY):
    office.wait(after)
    with office.repository() as repository, working(repository, online=True) as bench:
        return refresh_if_due(bench)


def problem(office):
    with office.repository() as repository, repository.database.read() as connection:
        return refresh_problem(connection)


def judged(office, pdf, at=None):
    path = office.write("inspected.pdf", pdf) if isinstance(pdf, bytes) else pdf
    with office.repository() as repository:
        return Inspector.of(repository, at=at).inspect(path)


def kept(office, what):
    return sorted((office.folder / "store/trusted-lists" / what).glob("*"))


def digests_kept(office):
    return {hashlib.sha256(each.read_bytes()).hexdigest() for each in kept(office, "lists")}


def signer_of(provider, *statements):
    policy = x509.PolicyInformation(x509.ObjectIdentifier(POLICY), None)
    extensions = [(x509.CertificatePolicies([policy]), False)]
    if statements:
        encoded = (
            core.Sequence(contents=core.ObjectIdentifier(each).dump()) for each in statements
        )
        value = core.Sequence(contents=b"".join(each.dump() for each in encoded)).dump()
        name = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.3")
        extensions.append((x509.UnrecognizedExtension(name, value), False))
    return provider.issue("Notary", extensions=extensions)


def test_init_needs_no_anchors_and_fetches_nothing(tmp_path):
    with serving(lambda _: (404, {}, b"")) as server:
        where = {"PRESERVATION_TRUSTED_LISTS_URL": server.url}
        init = "--archive", tmp_path, "init", "--tsa", server.url
        assert "--eu-trusted-lists" in cli(*init, expect=2, env=where).stderr
        cli(*init, "--eu-trusted-lists", env=where)
    assert Site.at(tmp_path).settings.eu_trusted_lists
    assert server.seen == []


def test_help_and_status_import_no_list_code(office):
    for command in ("--help", "status"):
        program = [sys.executable, "-X", "importtime", "-m", "preservation"]
        result = subprocess.run(
            [*program, "--archive", office.folder, command], capture_output=True, text=True
        )
        assert "preservation.cli.main" in result.stderr
        for name in ("list_sets", "list_format", "evidence.listing", "signxml"):
            assert name not in result.stderr


def test_an_archive_lives_on_the_lists_alone(office, lists, provider):
    pdf = signed_pdf(office.sandbox, "B-T", "deed", signer_of(provider, QUALIFIED))
    document = office.add(pdf)
    office.cli("run", "--once")
    [shown] = office.json("show", document)
    assert (shown["state"], shown["verdict"]) == ("protected", "passed")
    assert [each["qualified"] for each in shown["signatures"]] == [True, True]
    exported = office.export(document)
    result = office.cli("inspect", exported)
    assert result.stdout.split().count("yes") == 2 and "no trust anchors" not in result.stderr
    assert {each.qualified for each in office.inspect(exported).signatures} == {None}


def test_lists_are_fetched_once_a_day_and_every_version_is_kept(office, lists, provider):
    versions = list(lists.files.values())
    assert refresh(office) == []
    assert refresh(office, HOUR) == [] and len(lists.seen) == 3
    assert refresh(office) == [] and len(lists.seen) == 6
    assert len(kept(office, "sets")) == 1

    lists.publish("XB", service(CA, provider.root))
    refresh(office)
    versions.append(lists.files["/XB.xml"])
    assert digests_kept(office) == {hashlib.sha256(each).hexdigest() for each in versions}
    assert json.loads(kept(office, "sets")[1].read_text())["since"][:10] == str(office.now.date())
    events = [each for each in office.events("trust") if each.outcome == "lists"]
    assert [json.loads(each.detail)["set"] for each in events] == [1, 2]


@pytest.mark.parametrize(
    ("status", "start", "indication"),
    [
        ("withdrawn", 5 * DAY, None),
        ("withdrawn", -5 * DAY, WITHDRAWAL),
        ("supervisionrevoked", -5 * DAY, WITHDRAWAL),
        ("accredited", -5 * DAY, None),
    ],
)
def test_the_status_at_the_time_proved_decides(office, lists, provider, status, start, indication):
    history = ("granted", LONG_AGO), (status, office.now + start)
    pdf = signed_pdf(office.sandbox, "B-LTA", "deed", signer_of(provider, QUALIFIED))
    lists.publish("XA", service(CA, provider.ca, *history), service(TSA, provider.tsa))
    refresh(office, 10 * DAY)
    signature = judged(office, pdf).signatures[0]
    assert (signature.sub_indication, signature.qualified) == (indication, indication is None)
    if indication:
        assert f"trusted list of XA was withdrawn on {history[1][1].date()}" in signature.reason


def test_a_later_approval_does_not_reach_back(office, lists, provider):
    pdf = signed_pdf(office.sandbox, "B-LTA", "deed")
    late = service(CA, provider.ca, ("granted", office.now + DAY))
    lists.publish("XA", late, service(TSA, provider.tsa))
    refresh(office, 2 * DAY)
    report = judged(office, pdf)
    assert report.sub_indication == "NO_CERTIFICATE_CHAIN_FOUND"
    assert "but not as a CA for signers on 2027-01-10" in report.reason


@pytest.mark.parametrize(
    ("kind", "extensions", "signs", "stamps"),
    [
        (CA, [], True, False),
        (TSA, [], False, True),
        ("EDS/Q", [], False, False),
        (CA, [only_for("ForWebSiteAuthentication")], False, False),
        (CA, [tag('new:Condition xmlns:new="urn:example"', "unknown")], False, False),
    ],
)
def test_a_service_counts_for_its_kind_only(
    office, lists, provider, kind, extensions, signs, stamps
):
    lists.publish("XA", service(kind, provider.root, extensions=extensions))
    refresh(office)
    report = judged(office, signed_pdf(office.sandbox, "B-LTA", "deed"))
    assert [each.verdict == "passed" for each in report.signatures] == [signs, stamps]


def test_a_withdrawn_tsa_is_not_saved_by_its_listed_ca(office, lists, provider):
    pdf = add_document_timestamp(blank_pdf("deed"), provider)
    lists.publish("XA", service(TSA, provider.ca), withdrawn(TSA, provider.tsa, office.now + HOUR))
    refresh(office)
    [stamp] = judged(office, pdf).signatures
    assert (stamp.sub_indication, stamp.qualified) == (WITHDRAWAL, True)


def test_the_lists_do_not_hide_a_revocation_under_the_operators_anchors(office, lists, provider):
    office.configure(trust=[office.sandbox.anchors])
    provider.revoke(provider.ca, office.now - HOUR)
    refresh(office)
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).verdict != "passed"


@pytest.mark.parametrize(
    ("kind", "statements", "extensions", "qualified"),
    [
        (CA, [], [], False),
        (CA, [], [qualifier("QCStatement", POLICY)], True),
        (CA, [QUALIFIED], [qualifier("NotQualified", POLICY)], False),
        (CA, [QUALIFIED], [qualifier("NotQualified", "2.999.2")], True),
        (CA, [QUALIFIED], [only_for("ForeSeals")], False),
        (CA, [QUALIFIED], [only_for("ForeSeals"), qualifier("QCForESeal", POLICY)], True),
        ("CA/PKC", [QUALIFIED], [], False),
        (CA, [QUALIFIED, UNDER_OTHER_LAW], [], False),
    ],
)
def test_the_list_has_the_last_word_on_what_is_qualified(
    office, lists, provider, kind, statements, extensions, qualified
):
    lists.publish(
        "XA", service(kind, provider.ca, extensions=extensions), service(TSA, provider.tsa)
    )
    refresh(office)
    signer = signer_of(provider, *statements)
    signature = judged(office, signed_pdf(office.sandbox, "B-LTA", "deed", signer)).signatures[0]
    assert (signature.verdict, signature.qualified) == ("passed", qualified)


def test_nothing_is_qualified_where_the_list_leaves_doubt(office, lists, provider):
    pdf = signed_pdf(office.sandbox, "B-LTA", "deed", signer_of(provider, QUALIFIED))
    denial = service(CA, provider.ca, extensions=[qualifier("NotQualified", POLICY)])
    unknown = tag("q:otherCriteriaList", tag('new:Rule xmlns:new="urn:example"'))
    obscure = denial.replace("</q:PolicySet>", f"</q:PolicySet>{unknown}")
    obscure = obscure.replace('Critical="true"', 'Critical="false"')
    for entries in [denial, service(CA, provider.ca)], [obscure]:
        lists.publish("XA", *entries, service(TSA, provider.tsa))
        assert refresh(office) == []
        signature = judged(office, pdf).signatures[0]
        assert (signature.verdict, signature.qualified) == ("passed", False)


def add_answered_by(office, responder, tsa):
    """A document whose signer's only revocation data is from this responder."""
    provider = office.provider
    signer = provider.issue("Notary", ocsp_url=None, crl_url=None)
    pdf = sign(blank_pdf("deed"), signer, tsa)
    office.wait(HOUR)
    hashed, good = signer.suite.hash_type, ocsp.OCSPCertStatus.GOOD
    response = (
        ocsp.OCSPResponseBuilder()
        .add_response(
            signer.certificate, provider.ca.certificate, hashed, good, office.now, None, None, None
        )
        .responder_id(ocsp.OCSPResponderEncoding.NAME, responder.certificate)
        .sign(responder.key, responder.suite.hash_type)
    )
    answer = tokens.ocsp_produced_at(response.public_bytes(Encoding.DER), office.now, responder)
    office.configure(supplied=[office.write("answer.ocsp", answer)])
    return office.add(pdf)


@pytest.mark.parametrize("standing", ["granted", "withdrawn", "of another provider"])
def test_a_listed_responder_speaks_for_its_own_provider(office, lists, provider, standing):
    responder = provider.issue("Central responder", "responder", issuer=provider.root)
    services = service(CA, provider.ca), service(TSA, provider.tsa)
    if standing == "of another provider":
        lists.publish("XA", *services, Other=[service(RESPONDER, responder)])
    else:
        lists.publish("XA", *services, service(RESPONDER, responder, (standing, LONG_AGO)))
    document = add_answered_by(office, responder, provider)
    office.run()
    assert (office.info(document).verdict == "passed") == (standing == "granted")
    assert judged(office, office.export(document)).verdict == office.info(document).verdict


def test_a_crl_may_be_signed_by_another_key_under_a_listed_root(office, lists, provider):
    twin = provider.issue("sandbox CA 2027", "ca", issuer=provider.root)
    lists.publish("XA", service(CA, provider.root), service(TSA, provider.tsa))
    signer = provider.issue("Notary", ocsp_url=None, crl_url=None)
    document = office.add(sign(blank_pdf("deed"), signer, provider))
    supplied = office.write("twin.crl", provider.crl(twin)), office.write("twin.pem", twin.pem)
    office.configure(supplied=list(supplied))
    office.run()
    assert office.info(document).verdict == "passed"


def test_only_a_change_to_its_own_services_wakes_a_document(office, lists, provider):
    [document] = office.protected()
    stranger = office.sandbox.provider("stranger")
    own = service(CA, provider.ca), service(TSA, provider.tsa)
    for other in service(TSA, stranger.tsa), withdrawn(TSA, stranger.tsa, office.now):
        lists.publish("XA", *own, Other=[other])
        office.wait(DAY)
        assert office.run().examined == 0

    lists.publish("XA", own[0], withdrawn(TSA, provider.tsa, office.now))
    refresh(office)
    assert office.info(document).state == "pending"
    assert office.run().examined == 1
    assert office.info(document).state == "lapsed"
    assert "was withdrawn on" in office.info(document).reason


@pytest.mark.parametrize("kind", [CA, TSA])
def test_a_withdrawal_below_another_providers_anchor_is_noticed(office, lists, provider, kind):
    lists.publish("XA", service(CA, provider.root), service(TSA, provider.root))
    [document] = office.protected()
    lower = provider.ca if kind == CA else provider.tsa
    lists.publish("XB", withdrawn(kind, lower, office.now - DAY))
    office.wait(DAY)
    office.run()
    assert office.info(document).verdict == "indeterminate"


def test_a_responders_withdrawal_is_noticed_below_the_operators_anchor(office, lists, provider):
    responder = provider.issue("Central responder", "responder", issuer=provider.root)
    second = office.sandbox.provider("second")
    office.configure(trust=[office.sandbox.anchors], tsa=[{"url": second.tsa_url}])
    lists.publish("XA", service(CA, provider.ca), service(RESPONDER, responder))
    document = add_answered_by(office, responder, second)
    office.run()
    assert office.info(document).state == "protected"
    lists.publish("XA", service(CA, provider.ca), withdrawn(RESPONDER, responder, LONG_AGO + DAY))
    office.wait(DAY)
    office.run()
    assert office.info(document).verdict == "indeterminate"


def test_a_newly_listed_ca_lets_an_unproven_document_pass(office, lists, provider):
    lists.publish("XA", service(TSA, provider.tsa))
    [document] = office.add_samples()
    office.settle()
    assert office.info(document).state == "unproven"
    lists.publish("XB", service(CA, provider.ca))
    office.wait(DAY)
    office.settle()
    assert office.info(document).state == "protected"


def test_an_announced_withdrawal_brings_the_renewal_forward(office, lists, provider):
    [document] = office.protected()
    end = office.now + 2 * YEAR
    lists.publish("XA", service(CA, provider.ca), withdrawn(TSA, provider.tsa, end))
    office.wait(DAY)
    office.run()
    info = office.info(document)
    assert info.protected_until == end and info.due_at < end - 300 * DAY


def test_two_units_of_one_listed_provider_are_not_two_providers(office, lists, provider):
    second = office.sandbox.provider("second")
    own = service(CA, provider.ca), service(TSA, provider.tsa)
    tsas = [{"url": provider.tsa_url}, {"url": second.tsa_url}]
    office.configure(two_providers=True, tsa=tsas)
    lists.publish("XA", *own, service(TSA, second.tsa))
    [document] = office.add_samples()
    office.run()
    assert office.info(document).revisions == 2
    lists.publish("XA", *own, Other=[service(TSA, second.tsa)])
    office.wait(DAY)
    office.run()
    assert office.info(document).revisions == 3

    # The pair is what carries a document over a withdrawal.
    lists.publish("XA", *own, Other=[withdrawn(TSA, second.tsa, office.now + HOUR)])
    office.wait(DAY)
    assert office.run().examined == 1
    assert office.info(document).verdict == "passed" and office.info(document).state != "lapsed"


def test_switching_the_lists_off_takes_their_anchors_away(office, lists):
    [document] = office.protected()
    office.configure(eu_trusted_lists=False)
    office.run()
    assert office.info(document).verdict == "indeterminate"


def test_qualified_tsa_only_passes_over_another_tsa(office, lists, provider):
    second = office.sandbox.provider("second")
    national = service("TSA", provider.tsa, ("recognisedatnationallevel", LONG_AGO))
    lists.publish("XA", service(CA, provider.ca), national, service(TSA, second.tsa))
    office.configure(qualified_tsa_only=True)
    [document] = office.add_samples()
    assert "its token is not qualified" in " ".join(office.run().problems)
    assert office.info(document).revisions == 1

    office.configure(tsa=[{"url": provider.tsa_url}, {"url": second.tsa_url}])
    assert office.run().ok
    stamp = office.detail(document).report.signatures[-1]
    assert (stamp.signer, stamp.qualified) == ("second TSA 2027", True)


def test_qualified_tsa_only_needs_the_lists(office):
    office.configure(qualified_tsa_only=True)
    assert "eu_trusted_lists = true" in office.cli("run", "--once", expect=2).stderr


@pytest.mark.parametrize(
    ("path", "mishap", "words"),
    [
        ("/XA.xml", "rollback", "older than number"),
        ("/XA.xml", "changed", "signature does not verify"),
        ("/XA.xml", "other signer", "signature does not verify"),
        ("/XA.xml", "other country", "is the list of XB"),
        ("/XA.xml", "gone", "HTTP 404"),
        ("/XA.xml", "cut short", "cannot be read"),
        ("/EU.xml", "rollback", "older than number"),
        ("/EU.xml", "changed", "signature does not verify"),
        ("/EU.xml", "other country", "is a national list"),
        ("/EU.xml", "gone", "HTTP 404"),
        ("/EU.xml", "web page", "not a trusted list"),
    ],
)
def test_the_last_good_list_stays_in_force(office, lists, provider, path, mishap, words):
    old = lists.files[path]
    lists.publish_list_of_lists()
    lists.publish("XA", service(CA, provider.root), service(TSA, provider.tsa))
    assert refresh(office) == []
    good = lists.files[path]
    lists.publish("XB", signer=lists.new_signer())
    foreign = lists.files["/XB.xml"]
    lists.publish("XB")
    lists.files[path] = {
        "rollback": old,
        "changed": good.replace(b"<TSLSequenceNumber>", b"<TSLSequenceNumber>9"),
        "other signer": foreign,
        "other country": lists.files["/XB.xml"],
        "gone": None,
        "cut short": good[:500],
        "web page": b"<html>Please log in</html>",
    }[mishap]
    [sentence] = refresh(office)
    assert words in sentence and "stays in force" in sentence
    assert problem(office) == sentence
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).verdict == "passed"
    # One country's failure does not hold up another's new list.
    assert len(kept(office, "sets")) == (2 if path == "/XA.xml" else 1)

    lists.files[path] = good
    assert refresh(office) == [] and problem(office) is None


def test_a_failed_refresh_fails_the_pass_but_not_its_work(office, lists):
    refresh(office)
    [document] = office.add_samples()
    lists.files.clear()
    office.wait(DAY)
    assert "could not be refreshed" in office.cli("run", "--once", expect=1).stderr
    assert office.info(document).state == "protected"
    with serving(lambda _: (200, {}, b"")) as hook:
        office.configure(alerts=[hook.url.replace("http", "json")])
        office.run()
    assert any(b"could not be refreshed" in each.body for each in hook.seen)


def test_an_overdue_list_stays_in_force_with_a_warning(office, lists):
    assert refresh(office, 200 * DAY) == []
    assert "list of XA should have been replaced by 2027-07-09" in problem(office)
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).verdict == "passed"


def test_pivots_hand_over_to_new_signers_for_good(office, lists):
    first = lists.commission
    lists.hand_over()
    second = lists.commission
    lists.hand_over()
    assert refresh(office) == []
    assert len(kept(office, "lists")) == 5
    for dropped in first, second:
        lists.publish_list_of_lists(signer=dropped)
        assert "signature does not verify" in refresh(office)[0]


@pytest.mark.parametrize("successor", ["younger", "a colleague"])
def test_an_old_pivot_brings_no_one_back_past_the_operator(office, lists, successor):
    dropped = lists.new_signer()
    lists.publish_pivot(lists.commission, dropped)
    lists.publish_list_of_lists()
    office.wait(DAY)
    if successor == "a colleague":
        both = office.write("both.pem", lists.commission.pem + dropped.pem)
        office.configure(trusted_lists_signers=[both])
        assert refresh(office) == []
    added = lists.new_signer().pem if successor == "younger" else b""
    office.configure(trusted_lists_signers=[office.write("now.pem", lists.commission.pem + added)])
    lists.publish_list_of_lists(signer=dropped)
    assert "signature does not verify" in refresh(office)[0]


def test_a_signed_list_cannot_be_passed_off_inside_another(office, lists):
    lists.publish("XA", signer=lists.commission)
    inner = etree.fromstring(lists.files["/XA.xml"])
    outer = etree.fromstring(lists.files["/EU.xml"])
    outer.attrib.clear()
    outer.replace(outer[-1], inner[-1])
    outer.append(inner)
    with pytest.raises(UnreadableError, match="not the list that was signed"):
        list_format.verify(etree.tostring(outer), [read_certificate(lists.commission.der)])


def test_the_private_parts_of_pyhanko_are_where_we_expect_them():
    assert list(inspect.signature(eutl_parse._raw_tl_parse).parameters) == ["tl_xml"]
    checker = inspect.signature(eutl_parse._validate_and_extract_tl_data_multiple_certs)
    assert list(checker.parameters) == ["tl_xml", "tlso_cert_candidates", "validation_time"]


def test_a_lost_database_loses_neither_the_lists_nor_their_numbers(office, lists, provider):
    restore = office.back_up_database()
    old = lists.files["/XA.xml"]
    lists.publish("XA", withdrawn(CA, provider.ca, office.now), service(TSA, provider.tsa))
    refresh(office)
    restore()
    lists.files["/XA.xml"] = old
    assert "older than number" in refresh(office)[0]
    office.lose_database()
    office.cli("rebuild")
    assert "older than number" in refresh(office)[0]
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).sub_indication == WITHDRAWAL


def findings(office):
    with office.repository() as repository:
        found = list_findings(repository, repair=False)
        return [(each.kind, Path(each.path)) for each in found]


def test_a_damaged_index_is_named_and_holds_up_no_renewal(office, lists):
    refresh(office)
    index = max(kept(office, "indexes"), key=lambda each: each.stat().st_size)
    spoil(index)
    [document] = office.add_samples()
    office.wait(DAY)
    assert f"{index.name}: It is damaged" in " ".join(office.run().problems)
    assert office.info(document).state == "protected"

    for each in kept(office, "lists"):
        spoil(each)
    assert "restore it from a backup" in office.cli("run", "--once", expect=1).stderr


def test_the_replica_and_the_store_mend_each_others_lists(office, lists):
    copy = office.place / "replica"
    copy.mkdir()
    office.configure(replica=copy)
    assert office.run().ok
    [first], file = kept(office, "sets"), kept(office, "lists")[0]
    copied = copy / file.relative_to(office.folder / "store")
    first.unlink()
    spoil(copied)
    assert findings(office) == [("missing", first)]
    assert refresh(office, SECOND) == [] and findings(office) == []
    assert copied.read_bytes() == file.read_bytes()


def test_lists_that_are_no_longer_in_force_are_checked_too(office, lists):
    old = hashlib.sha256(lists.files["/XB.xml"]).hexdigest()
    refresh(office)
    lists.publish("XB")
    refresh(office)
    [file] = [each for each in kept(office, "lists") if each.stem == old]
    spoil(file)
    assert findings(office) == [("damaged", file)]


def test_a_lost_set_does_not_bring_a_withdrawn_service_back(office, lists, provider):
    [document] = office.protected()
    lists.publish("XA", withdrawn(CA, provider.ca, LONG_AGO + DAY), service(TSA, provider.tsa))
    office.wait(DAY)
    office.run()
    kept(office, "sets")[1].unlink()
    published, lists.files = lists.files, {}
    assert "000002.json: It is missing" in " ".join(office.run().problems)
    assert office.info(document).verdict == "indeterminate"

    lists.files = published
    office.run()
    assert [each.stem for each in kept(office, "sets")] == ["000001", "000003"]
    assert office.info(document).verdict == "indeterminate"


def test_an_auditor_repeats_the_verdicts_from_a_package(office, lists, provider, monkeypatch):
    [early] = office.protected()
    office.wait(HOUR)
    own = withdrawn(CA, provider.ca, office.now), service(TSA, provider.tsa)
    lists.publish("XA", *own, service(CA, office.sandbox.provider("stranger").ca))
    office.wait(DAY)
    [late] = office.add_samples()
    office.run()
    bag = office.place / "bag"
    office.cli("export", "--package", "--output", bag)
    bagit.Bag(str(bag)).validate()
    anchors = {each.read_bytes() for each in bag.glob("metadata/listed-anchors/*")}
    assert anchors == {provider.ca.pem, provider.tsa.pem}
    assert '"withdrawn","false"' in (bag / "metadata/listed-anchors.csv").read_text()

    monkeypatch.chdir(bag)  # step 6 of its CHECKING.txt
    check = "--archive", "../check"
    cli_in_process(*check, "init", "--tsa", "http://127.0.0.1", "--eu-trusted-lists", "--sandbox")
    shutil.copytree("metadata/trusted-lists", "../check/store/trusted-lists")
    files = [f"data/{office.info(each).name}" for each in (early, late)]
    terms = "--policy", "metadata/policies/0001", "--at", office.now.isoformat(), "--json"
    reports = json_lines(cli_in_process(*check, "inspect", *terms, *files).stdout)
    assert [each["sub_indication"] for each in reports] == [None, WITHDRAWAL]
    assert [office.info(each).sub_indication for each in (early, late)] == [None, WITHDRAWAL]


def test_a_folder_takes_the_place_of_the_web(office, lists, provider):
    office.configure(trusted_lists_folder=office.files / "lists", trusted_lists_countries=["xa"])
    assert "no readable file" in refresh(office)[0]
    lists.hand_over()
    for number, data in enumerate([*lists.files.values(), b"Copied on Monday."]):
        office.write(f"lists/file {number}", data)
    assert refresh(office, HOUR) == []
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).verdict == "passed"

    lists.publish("XA", withdrawn(CA, provider.ca, office.now), service(TSA, provider.tsa))
    office.write("lists/a newer one.xml", lists.files["/XA.xml"])
    assert refresh(office, HOUR) == []
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).sub_indication == WITHDRAWAL
    assert lists.seen == []

    office.write("lists/half copied", lists.files["/XA.xml"][:900])
    [sentence] = refresh(office, HOUR)
    assert "half copied" in sentence and problem(office) == sentence


def test_settings_that_cannot_work_are_named(office, lists):
    office.configure(trusted_lists_countries=["XA", "Belgium"])
    assert "choose from XA, XB" in refresh(office)[0]
    office.configure(trusted_lists_countries=[], allow_hosts=[])
    assert "not an allowed host" in refresh(office)[0]
    office.configure(trusted_lists_signers=["absent.pem"])
    assert "absent.pem does not exist" in refresh(office)[0]


def test_a_real_archive_refuses_lists_from_the_sandbox(office, lists):
    shutil.rmtree(office.folder / "sandbox")
    with (
        closing(Repository.open(Site.at(office.folder))) as repository,
        working(repository, online=True) as bench,
    ):
        assert "is from the sandbox" in refresh_if_due(bench)[0]


def test_the_real_lists_judge_real_signatures(office, corpus):
    def answer(request):
        return 200, {}, (corpus / "trusted-lists" / request.path[1:]).read_bytes()

    with serving(answer) as server:
        office.configure(
            trust=[],
            eu_trusted_lists=True,
            trusted_lists_url=f"{server.url}/eu-lotl.xml",
            trusted_lists_countries=["BE", "EE"],
            replace_urls={
                "https://tsl.belgium.be/": f"{server.url}/",
                "https://sr.riik.ee/tsl/estonian-tsl.xml": f"{server.url}/tsl-ee.xml",
            },
        )
        assert refresh(office) == []
    assert len(kept(office, "lists")) == 3

    def first(name, at, kind="signature"):
        report = judged(office, corpus / "pdf" / name, datetime.fromisoformat(at))
        return next(each for each in report.signatures if each.kind == kind)

    # Its TSA is on neither list, so it passes only in the minute that its OCSP responses last.
    citizen = first("belgian_pki_multiple_ocsps_lt.pdf", "2020-09-05T21:38Z")
    assert (citizen.verdict, citizen.qualified) == ("passed", True)
    estonian = first("DSS-2601.pdf", "2023-01-01", "document_timestamp")
    assert (estonian.verdict, estonian.qualified) == ("passed", True)
    french = first("belgian_pki_multiple_ocsps.pdf", "2021-01-01", "document_timestamp")
    assert (french.sub_indication, french.qualified) == ("NO_CERTIFICATE_CHAIN_FOUND", False)

    # Its CA was under supervision before eIDAS, and has been withdrawn since. It used SHA-1.
    then, now = (first("pades3_Baseline_B.pdf", at) for at in ("2013-05-08T20:00Z", "2027-01-01"))
    assert (then.sub_indication, then.qualified) == ("CRYPTO_CONSTRAINTS_FAILURE_NO_POE", True)
    assert (now.sub_indication, now.qualified) == (WITHDRAWAL, False)
    assert "trusted list of BE was withdrawn on 2016-12-14" in now.reason


def test_the_real_pivots_lead_from_the_first_signers_to_later_ones(corpus, tmp_path):
    for pivot in (corpus / "trusted-lists").glob("*pivot*"):
        (tmp_path / pivot.name).symlink_to(pivot)
    source = list_sources.FolderSource(tmp_path)
    oldest = next(source.pivots(source.list_of_lists()))
    signers = list_sources.next_signers(list_format.verify(oldest, list_format.shipped_signers()))
    found = list_sources.authenticate(source, signers, 282, datetime(2024, 6, 1, tzinfo=UTC))
    assert [each.heading.sequence for each in found] == [300, 335, 341]
