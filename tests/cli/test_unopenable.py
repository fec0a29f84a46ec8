"""A document that is blocked can be acknowledged only if nothing could open it."""

import io

import pikepdf
import pytest
from asn1crypto import x509
from pyhanko.pdf_utils.crypt.pubkey import RecipientEncryptionPolicy
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.pdf_utils.writer import copy_into_new_writer

from preservation.sandbox.samples import blank_pdf
from tests.helpers.office import DAY
from tests.helpers.todo import listed, todo


def for_certificate_holder(certificate):
    writer, output = copy_into_new_writer(PdfFileReader(io.BytesIO(blank_pdf("a")))), io.BytesIO()
    writer.encrypt_pubkey(
        [x509.Certificate.load(certificate)],
        policy=RecipientEncryptionPolicy(ignore_key_usage=True),
        pdf_mac=False,
    )
    writer.write(output)
    return output.getvalue()


@pytest.mark.both_databases
def test_only_what_no_password_opens_can_be_acknowledged(office):
    closed = office.add(for_certificate_holder(office.provider.issue("Ann").der), "closed.pdf")
    locked = office.add(
        blank_pdf("b", encryption=pikepdf.Encryption(owner="y", user="x")), "locked.pdf"
    )
    assert office.run().failed == 2
    assert {cause: item["count"] for cause, item in todo(office).items()} == {
        "blocked": 1,
        "unopenable": 1,
    }
    assert listed(office, "--cause", "blocked") == {locked}
    assert "is blocked" in office.cli("acknowledge", locked, "--reason", "x", expect=1).stderr
    office.cli("delete", locked, "--reason", "the password is lost")
    assert "1 document blocked" in office.cli("status", "--check", expect=None).stdout

    office.cli("acknowledge", "--cause", "unopenable", "--reason", "the key is gone")
    office.wait(2 * DAY)
    report = office.run()
    assert report.ok and report.examined == 1
    assert not todo(office) and listed(office, "--acknowledged") == {closed}
    assert office.info(closed).state == "blocked"
    office.cli("status", "--check")
