"""NIST's PKITS: the cases that need no initial policy inputs, judged as a signer's path is."""

import json
from datetime import UTC, datetime

from preservation.evidence.certificates.chain import check_certificate
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.check import Rules, Use, ValidationContext, ValidationPool
from preservation.evidence.policy import Policy, Rule
from preservation.x509.certificate import read_certificate
from preservation.x509.revocation import read_crl

THEN = datetime(2022, 5, 1, tzinfo=UTC)
# The suite is about paths, and some of its keys had ended by then.
POLICY = Policy("PKITS", THEN, tuple(map(Rule, ("sha1", "sha256", "rsa", "dsa"))))


def fault_in(case, folder):
    def certificate(name):
        return read_certificate((folder / "certs" / name).read_bytes())

    items = [certificate(name) for name in case["certs"]]
    for name in case["crls"]:
        items.append(read_crl((folder / "crls" / name).read_bytes()))
    rules = Rules(Trust([certificate("TrustAnchorRootCertificate.crt")]), POLICY)
    context = ValidationContext(ValidationPool({}, items), rules, THEN, lambda item: None)
    return check_certificate(certificate(case["cert"]), Use("signer", None), context).fault


def test_every_case_is_judged_as_nist_says(corpus):
    cases = json.loads((corpus / "pkits/cases.json").read_text())
    faults = {case["id"]: fault_in(case, corpus / "pkits") for case in cases}
    wrong = {case["id"] for case in cases if case["valid"] == bool(faults[case["id"]])}
    assert (len(cases), wrong) == (213, {"4.1.5"})
    assert "a DSA key that inherits its parameters is not supported" in faults["4.1.5"].sentence
