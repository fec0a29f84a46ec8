"""Workers judge in several threads, and a verdict must not depend on how they interleave."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

from preservation.archive.trust.policies import default_policy
from preservation.basics.content import Content
from preservation.evidence.certificates import paths
from preservation.evidence.check import Rules
from preservation.evidence.signatures.walk import judge
from preservation.formats.pdf.reader import read_document
from preservation.pki.anchors import read_anchors
from preservation.sandbox.samples import signed_pdf
from preservation.x509.certificate import read_certificate
from preservation.x509.revocation import read_crl, read_ocsp


def test_verdicts_are_the_same_in_many_threads(sandbox):
    evidence = read_document(Content.of(signed_pdf(sandbox, "B-LTA", "x"))).evidence
    rules = Rules(paths.Trust(read_anchors([sandbox.anchors])), default_policy())

    def verdict(_):
        return judge(evidence, rules, sandbox.clock.now(), offline=True).verdict

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for _ in range(300):
            paths.broken_constraint.cache_clear()
            with ThreadPoolExecutor(5) as threads:
                assert set(threads.map(verdict, range(5))) == {"passed"}
    finally:
        sys.setswitchinterval(interval)


def test_the_same_bytes_are_one_object_however_they_come(sandbox, provider):
    certificate = read_certificate(provider.tsa.der)
    response, crl = read_ocsp(provider.ocsp_for(provider.tsa)), read_crl(provider.crl(provider.ca))
    for reader in (read_certificate, read_ocsp):
        reader.cache_clear()
    assert read_certificate(provider.tsa.der + b"\0\0") is certificate
    assert read_crl(crl.der + b"\0\0") is crl
    assert read_ocsp(response.basic) is response
    for item in (certificate, response, crl):
        assert pickle.loads(pickle.dumps(item)) is deepcopy(item) is item
