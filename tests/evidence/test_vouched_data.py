"""Revocation data that lies only in Adobe's signed attribute."""

from preservation.sandbox.samples import (
    add_document_timestamp,
    add_validation_data,
    blank_pdf,
    sign,
)
from preservation.x509.encoding import sequence, tagged
from tests.helpers.office import YEAR


def test_an_expired_responder_is_warned_of_until_a_document_stamp_covers_it(office, provider):
    signer = provider.issue("Ann")
    answers = (provider.ocsp_for(each) for each in (signer, provider.ca))
    attributes = {"1.2.840.113583.1.1.8": sequence(tagged(1, sequence(*answers)))}
    pdf = sign(blank_pdf("x"), signer, provider, attributes=attributes)

    def is_warned(file, at):
        report = office.inspect(file, at)
        assert report.verdict == "passed"
        return any("Adobe's signed attribute" in each for each in report.warnings)

    later = office.now + 3 * YEAR
    assert is_warned(pdf, later) and not is_warned(pdf, office.now)
    stamped = add_document_timestamp(add_validation_data(pdf, provider, provider.tsa), provider)
    assert not is_warned(stamped, later)
