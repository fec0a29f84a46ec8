"""What the trusted lists do to verdicts, and to the documents that rest on them."""

from datetime import datetime

import pytest
from asn1crypto import core
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp

from preservation.sandbox import tokens
from preservation.sandbox.samples import add_document_timestamp, blank_pdf, sign, signed_pdf
from tests.helpers.list_office import WITHDRAWAL, judged, kept, published, refresh
from tests.helpers.office import DAY, HOUR, YEAR
from tests.helpers.publisher import (
    CA,
    LONG_AGO,
    RESPONDER,
    TSA,
    only_for,
    qualifier,
    service,
    tag,
    withdrawn,
)
from tests.helpers.servers import serving

POLICY = "2.999.1"
QUALIFIED, UNDER_OTHER_LAW = "0.4.0.1862.1.1", "0.4.0.1862.1.7"

lists = pytest.fixture(published)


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


@pytest.mark.quick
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


@pytest.mark.both_databases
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


def run_after_withdrawal(office, lists, kind, identity):
    """XB dates it a day back, and the next day's pass meets that list."""
    lists.publish("XB", withdrawn(kind, identity, office.now - DAY))
    office.wait(DAY)
    office.run()


@pytest.mark.parametrize("kind", [CA, TSA])
def test_a_withdrawal_below_another_providers_anchor_is_noticed(office, lists, provider, kind):
    lists.publish("XA", service(CA, provider.root), service(TSA, provider.root))
    [document] = office.protected()
    lower = provider.ca if kind == CA else provider.tsa
    run_after_withdrawal(office, lists, kind, lower)
    assert office.info(document).verdict == "indeterminate"


def test_a_withdrawal_is_noticed_across_a_ca_that_no_list_has(office, lists, provider):
    lists.publish("XA", service(CA, provider.root), service(TSA, provider.tsa))
    lower = provider.issue(
        "Lower CA", "ca", issuer=provider.issue("Unlisted", "ca", issuer=provider.root)
    )
    signer = provider.issue("Signer", issuer=lower)
    document = office.add(signed_pdf(office.sandbox, "B-T", "x", signer))
    office.settle()
    assert office.info(document).state == "protected"
    run_after_withdrawal(office, lists, CA, lower)
    assert office.info(document).verdict == "indeterminate"


def test_the_withdrawal_of_a_signer_that_is_itself_listed_is_noticed(office, lists, provider):
    signer = provider.issue("Signer")
    lists.publish("XB", service(CA, signer))
    document = office.add(signed_pdf(office.sandbox, "B-T", "x", signer))
    office.settle()
    assert office.info(document).state == "protected"
    run_after_withdrawal(office, lists, CA, signer)
    assert judged(office, office.export(document)).verdict == "indeterminate"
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
