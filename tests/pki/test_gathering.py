"""Where validation data comes from, and what is embedded."""

import socket
from dataclasses import replace

import pikepdf
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from preservation.library.operations import open_services
from preservation.sandbox.samples import add_validation_data, blank_pdf, sign, signed_pdf
from preservation.worker.renewal.step import Task
from preservation.x509.certificate import read_certificate
from preservation.x509.encoding import sequence, tagged
from tests.helpers.office import DAY, HOUR, SECOND, YEAR
from tests.helpers.servers import serving

pytestmark = pytest.mark.quick


def dss(office, document):
    with pikepdf.open(office.export(document)) as pdf:
        assert pdf.Root.Extensions.ESIC.ExtensionLevel == 1
        assert "/VRI" not in pdf.Root.DSS
        return {
            key: [each.read_bytes() for each in value]
            for key, value in pdf.Root.DSS.items()
            if key != "/Type"
        }


def protect(office, signer, **options):
    document = office.add(sign(blank_pdf("x"), signer, office.provider, **options))
    office.settle()
    return document


def test_ocsp_is_preferred_and_nothing_is_embedded_twice(office, provider):
    document = protect(office, provider.issue("Ann"))
    office.wait_until_due()
    office.run()
    found = dss(office, document)
    assert "/CRLs" not in found
    assert found["/Certs"] == [provider.root.der]  # the others are in the signature
    assert len(set(found["/OCSPs"])) == len(found["/OCSPs"]) == 5


def test_a_crl_serves_when_ocsp_is_down_and_one_download_serves_all(office, provider):
    office.configure(workers=1)
    provider.behaviour.ocsp_down = True
    documents = office.protected(5)
    assert provider.requests["crl"] == 3  # the CA's, the root's, and one for the ledger's seal
    assert len(dss(office, documents[0])["/CRLs"]) == 2


def test_no_data_leaks_from_one_document_into_another(office):
    documents = office.protected(3)
    assert [len(dss(office, each)["/OCSPs"]) for each in documents] == [3, 3, 3]


def test_a_missing_issuer_is_fetched(office, provider):
    other = office.sandbox.provider("other")
    signer = other.issue("Ann")
    document = protect(office, replace(signer, issuer=None))  # so the CMS holds only her own
    assert office.info(document).state == "protected"
    assert other.ca.der in dss(office, document)["/Certs"]


def test_a_responder_without_nocheck_gets_evidence_of_its_own(office, provider):
    provider.behaviour.responder_exempt = False
    document = protect(office, provider.issue("Ann"))
    assert office.info(document).state == "protected"
    assert "/CRLs" in dss(office, document)  # its own answer about itself is no evidence
    assert office.inspect(office.export(document), office.now + 5 * YEAR).verdict == "passed"


def test_a_ca_may_answer_ocsp_itself(office, provider):
    provider.behaviour.delegates_ocsp = False
    assert office.info(protect(office, provider.issue("Ann"))).state == "protected"


@pytest.mark.parametrize("extension", ["2.5.29.56", "0.4.0.194121.2.1"])
def test_a_short_lived_certificate_may_be_exempt(office, provider, extension):
    exempt = x509.UnrecognizedExtension(x509.ObjectIdentifier(extension), b"\x05\x00")
    signer = provider.issue(
        "Ann", life=HOUR, ocsp_url=None, crl_url=None, extensions=[(exempt, False)]
    )
    assert office.info(protect(office, signer)).state == "protected"


def test_no_address_is_not_the_same_as_exempt(office, provider):
    info = office.info(protect(office, provider.issue("Ann", ocsp_url=None, crl_url=None)))
    assert (info.state, info.sub_indication) == ("unproven", "TRY_LATER")
    assert '"Ann"' in info.reason and "names no address" in info.reason


def test_the_only_answer_may_be_in_adobes_attribute(office, provider):
    signer = provider.issue("Ann", life=HOUR, ocsp_url=None, crl_url=None)
    archival = sequence(tagged(1, sequence(provider.ocsp_for(signer))))
    document = protect(office, signer, attributes={"1.2.840.113583.1.1.8": archival})
    assert office.info(document).state == "protected"
    assert (
        "before its proof of existence" in office.detail(document).report.signatures[0].warnings[0]
    )


def test_an_ldap_address_is_named_and_a_supplied_crl_repairs_it(office, provider, tmp_path):
    signer = provider.issue("Ann", ocsp_url=None, crl_url="ldap://ldap.example/cn=CA")
    document = protect(office, signer)
    assert "ldap://ldap.example/cn=CA is not an HTTP address" in office.info(document).reason

    (tmp_path / "supplied").mkdir()
    (tmp_path / "supplied/ca.crl").write_bytes(provider.crl(provider.ca))
    office.configure(supplied=[tmp_path / "supplied"])
    office.run()
    assert office.info(document).state == "protected"


def test_a_dead_address_can_be_replaced(office, provider):
    live = f"{provider.address}/crl/{provider.ca.serial}"
    document = protect(
        office, provider.issue("Ann", ocsp_url=None, crl_url="ldap://dead.example/x")
    )
    office.configure(replace_urls={"ldap://dead.example/x": live})
    office.run()
    assert office.info(document).state == "protected"


def test_a_crl_may_come_as_pem_after_a_redirect(office, provider):
    def answer(request):
        if request.path == "/old":
            return 301, {"Location": "/new"}, b""
        crl = x509.load_der_x509_crl(provider.crl(provider.ca))
        return 200, {"Content-Type": "text/plain"}, crl.public_bytes(Encoding.PEM)

    with serving(answer) as server:
        document = protect(
            office, provider.issue("Ann", ocsp_url=None, crl_url=f"{server.url}/old")
        )
    assert office.info(document).state == "protected"


@pytest.mark.parametrize("trouble", ["hangs up", "redirects to a dead host"])
def test_a_broken_responder_does_not_keep_us_from_the_crl_on_its_host(office, provider, trouble):
    def answer(request):
        if request.path == "/crl":
            return 200, {}, provider.crl(provider.ca)
        return None if trouble == "hangs up" else (307, {"Location": dead_url}, b"")

    with socket.socket() as deaf, serving(answer) as server:
        deaf.bind(("127.0.0.1", 0))
        dead_url = f"http://127.0.0.1:{deaf.getsockname()[1]}/"
        addresses = {"ocsp_url": f"{server.url}/ocsp", "crl_url": f"{server.url}/crl"}
        document = protect(office, provider.issue("Ann", **addresses))
    assert office.info(document).state == "protected"


def test_a_forged_crl_is_neither_cached_nor_embedded(office, provider):
    twin = provider.issue(provider.ca.certificate.subject.rdns[1].rfc4514_string()[3:], "root")
    forged = provider.crl(twin)
    with serving(lambda _: (200, {}, forged)) as server:
        signer = provider.issue("Ann", ocsp_url=None, crl_url=server.url)
        document = office.add(sign(blank_pdf("x"), signer, provider))
        assert "does not verify" in next(iter(office.run().problems))
    assert office.info(document).state == "pending"
    assert "/CRLs" not in dss(office, document)
    cached = office.sql("SELECT data FROM validation_cache WHERE key LIKE 'crl:%'")
    assert cached and forged not in [row.data for row in cached]


def test_an_outage_delays_the_evidence_but_not_the_first_stamp(office):
    ca = office.sandbox.provider("signers")
    ca.behaviour.ocsp_down = ca.behaviour.crl_down = True
    document = office.add(sign(blank_pdf("x"), ca.issue("Ann")))
    for _ in range(3):
        assert not office.run().ok
        office.wait(DAY)
    assert (office.info(document).state, office.tokens) == ("pending", 1)
    ca.behaviour.ocsp_down = False
    assert office.run().ok
    assert (office.info(document).state, office.tokens) == ("protected", 2)


def test_covered_evidence_is_never_fetched_again(office):
    ca = office.sandbox.provider("signers")
    document = protect(office, ca.issue("Ann", life=10 * YEAR))
    asked = ca.requests.total()
    office.wait_until_due()
    assert office.run().renewed == 1
    assert (ca.requests.total(), office.info(document).state) == (asked, "protected")


def test_data_from_after_a_certificates_end_says_nothing_about_it(office, provider):
    pdf = signed_pdf(office.sandbox, "B-T", "x", provider.issue("Ann", life=DAY))
    office.wait(30 * DAY)
    info = office.info(office.add(pdf))
    office.settle()
    info = office.info(info.id)
    assert (info.state, info.sub_indication) == ("unproven", "TRY_LATER")


@pytest.mark.parametrize(("strict", "state"), [(False, "protected"), (True, "unproven")])
def test_data_from_just_before_the_proof_passes_unless_strict(office, provider, strict, state):
    office.configure(strict_revocation=strict)
    signer = provider.issue("Ann", life=DAY)
    pdf = add_validation_data(blank_pdf("x"), provider, signer)
    office.wait(5 * SECOND)
    pdf = sign(pdf, signer, provider)
    office.wait(30 * DAY)
    document = office.add(pdf)
    office.settle()
    assert office.info(document).state == state


def test_an_outage_is_outlasted_for_an_expired_certificate_too(office, provider):
    ca = office.sandbox.provider("signers")
    signer = ca.issue("Ann", life=DAY)
    pdf, old_crl, status = sign(blank_pdf("x"), signer, provider), ca.crl(ca.ca), [503]
    office.wait(30 * DAY)
    with serving(lambda _: (status[0], {}, old_crl)) as server:
        ca.behaviour.ocsp_down = True
        office.configure(replace_urls={f"{ca.address}/crl/{ca.ca.serial}": server.url})
        document = office.add(pdf)
        office.settle()
        assert "HTTP 503" in office.info(document).reason
        status[0] = 200
        office.wait(DAY)
        office.run()
    assert office.info(document).state == "protected"


@pytest.mark.parametrize("deltas", [False, True])
def test_what_a_pass_knows_of_a_ca_serves_each_document_as_it_did_the_first(
    office, provider, deltas
):
    """With deltas, the base CRL alone would clear it."""
    provider.behaviour.deltas = deltas
    ca = provider.issue("Side CA", "ca", issuer=provider.root, ocsp_url=None)
    provider.crl(provider.root)
    office.wait(HOUR)
    provider.revoke(ca)
    office.wait(HOUR)
    signers = [provider.issue(name, issuer=ca) for name in "abc"]
    ids = [
        office.add(sign(blank_pdf("x"), each, provider), f"{each.serial}.pdf") for each in signers
    ]
    office.wait(HOUR)
    with office.repository() as repository, open_services(repository, online=True) as services:
        for each in ids:
            services.renewal().run(Task(each))
        shared = services.validator.sources.shared_about([read_certificate(ca.der)])
    assert bool(shared) is not deltas
    assert {office.info(each).sub_indication for each in ids} == {"REVOKED_CA_NO_POE"}
