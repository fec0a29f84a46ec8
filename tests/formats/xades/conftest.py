import pytest

from tests.helpers import xml_signing as x
from tests.helpers.xml_signing import INVOICE, sign_xml


@pytest.fixture(autouse=True)
def xmlsec(need):
    need("xmlsec1")


@pytest.fixture
def signer(provider):
    return provider.issue("Seller")


@pytest.fixture
def invoice(signer, provider):
    return x.stamped(sign_xml(INVOICE, signer), provider)
