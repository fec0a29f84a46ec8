"""Documents go to B-LTA, and are renewed, against TSAs and CAs that we did not write."""

import pytest

from preservation import inspect
from preservation.sandbox.samples import blank_pdf, sign
from preservation.sandbox.world import Sandbox
from tests.helpers.judges import openssl_accepts, stamps_of
from tests.helpers.office import DAY, HOUR, until
from tests.helpers.outside_pki import DAYS, certomancer_pki, openssl_pki


@pytest.fixture
def sandbox(tmp_path):
    """Only its clock is used, which starts at the machine's time, as OpenSSL's does."""
    with Sandbox(tmp_path / "sandbox") as sandbox:
        yield sandbox


def use_tsa(office, pki, unit):
    office.configure(trust=[pki.anchors], tsa=[{"url": pki.tsa_url + unit, "name": "outside"}])


def assert_outlives_its_first_tsa(office, pki, document, start):
    info = office.info(document)
    assert (info.state, info.level, info.tsa, info.revisions) == ("protected", "B-LTA", "new", 4)
    later = start + (DAYS["old"] + 100) * DAY
    before, after = (office.export(document, revision) for revision in (2, 3))
    assert inspect(before, trust=[pki.anchors], at=later).verdict == "indeterminate"
    assert inspect(after, trust=[pki.anchors], at=later).verdict == "passed"
    verdicts = [openssl_accepts(*each, pki.anchors, office.place) for each in stamps_of(after)]
    assert verdicts == [True] * 3
    assert office.json("verify") == []
    assert not office.provider.requests


def test_openssls_tsa_responder_and_crl(need, office, tmp_path):
    need("openssl")
    with openssl_pki(tmp_path / "pki") as pki:
        use_tsa(office, pki, "old")
        assert "failed" not in {each["result"] for each in office.json("doctor")}
        document = office.add(sign(blank_pdf("x"), pki.signer))
        until(lambda: office.run().ok and office.states() == {"protected"})
        use_tsa(office, pki, "new")
        office.cli("renew", document)  # OpenSSL's clock cannot be set, so nothing falls due
        assert_outlives_its_first_tsa(office, pki, document, office.now)
        assert {"/ocsp", "/crl"} <= {each.path for each in pki.seen}


def test_certomancers_services_over_the_years(need, office, tmp_path):
    need("openssl")
    start = office.now
    with certomancer_pki(tmp_path / "pki", office.sandbox.clock) as pki:
        use_tsa(office, pki, "old")
        document = office.add(sign(blank_pdf("x"), pki.signer))
        office.settle()
        assert (office.info(document).state, office.info(document).level) == ("protected", "B-LTA")
        office.wait_until_due()
        assert office.run().waiting == 1  # the same certificate would extend nothing
        use_tsa(office, pki, "new")
        office.wait(DAY + HOUR)
        assert office.run().renewed == 1
        assert_outlives_its_first_tsa(office, pki, document, start)
        assert {"ocsp", "crls", "tsa"} <= {each.path.split("/")[2] for each in pki.seen}
