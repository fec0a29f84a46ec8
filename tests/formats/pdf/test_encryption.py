"""Encryption dictionaries as real programs write them. qpdf says what a viewer makes of each."""

import io
import re

import pikepdf
import pytest
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.pdf_utils.writer import copy_into_new_writer

from preservation.basics.content import Content
from preservation.basics.errors import PasswordNeededError, UnsupportedEncryptionError
from preservation.formats.pdf.reader import read_document, visible_evidence
from preservation.formats.pdf.stamping import draft_revision
from preservation.formats.readback import read_back
from tests.helpers.crafting import with_permissions
from tests.helpers.raw_pdf import contract

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore:Encryption R=5")]


def by_qpdf(revision, password="", old=b"", new=b"", aes=None):
    """`old` is a pattern in the encryption dictionary, which ends the file's objects."""
    aes = revision > 3 if aes is None else aes
    encryption = pikepdf.Encryption("owner", password, revision, aes=aes, metadata=aes)
    with pikepdf.open(io.BytesIO(contract())) as opened:
        opened.save(output := io.BytesIO(), encryption=encryption)
    pdf, count = re.subn(old, new, output.getvalue(), count=1)
    assert count
    return re.sub(rb"startxref\n\d+", b"startxref\n%d" % (pdf.rindex(b"\nxref") + 1), pdf)


ENCRYPTED = {
    "every permission bit set": lambda password: with_permissions(-1, 3, password),
    "no reserved bit set": lambda password: with_permissions(2260, 4, password),
    "permissions without a sign": lambda password: with_permissions(2**32 - 1, 3, password),
    "a key of 40 bits": lambda password: by_qpdf(2, password),
    "RC4 as a crypt filter": lambda password: by_qpdf(4, password, aes=False),
    "AES-128 without a length": lambda password: by_qpdf(4, password, rb"/Length 128 /O", b"/O"),
    "a length in bytes": lambda password: by_qpdf(4, password, rb"/Length 128", b"/Length 16"),
    "revision 5": lambda password: by_qpdf(5, password),
    "/P and /Perms at odds": lambda password: by_qpdf(6, password, rb"/P -\d+", b"/P -64"),
}


@pytest.mark.parametrize("password", ["", "sésame"])
@pytest.mark.parametrize("name", ENCRYPTED)
def test_what_a_viewer_opens_is_stamped_and_stays_encrypted(notary, name, password):
    pdf = ENCRYPTED[name](password)
    document = read_document(Content.of(pdf), ["wrong", password])
    draft = draft_revision(document.revision, [], 8000)
    update = draft.complete(notary.token(pdf + draft.head + draft.tail))
    read_back(document, update)

    assert b"Timestamp" not in update
    spelt = password.encode("utf-8" if re.search(rb"/R [56]", pdf) else "pdfdoc")
    with pikepdf.open(io.BytesIO(pdf + update), password=spelt) as opened:
        names = [str(field.T) for field in opened.Root.AcroForm.Fields]
    assert names == ["amount", "note", "spare", "Timestamp1"]


@pytest.mark.parametrize("name", ENCRYPTED)
def test_a_wrong_password_opens_nothing(name):
    with pytest.raises(PasswordNeededError):
        read_document(Content.of(ENCRYPTED[name]("secret")), ["wrong", "秘密"])


@pytest.mark.parametrize(("old", "new"), [(b"/Standard", b"/OurOwnDRM"), (b"/AESV2", b"/Blowfish")])
def test_no_password_is_asked_for_what_none_would_open(old, new):
    with pytest.raises(UnsupportedEncryptionError):
        read_document(Content.of(by_qpdf(4, "", old, new)))


@pytest.mark.parametrize("password", ["", "secret"])
def test_a_pdf_mac_is_no_signature(password):
    writer = copy_into_new_writer(PdfFileReader(io.BytesIO(contract())))
    writer.encrypt("owner", password, pdf_mac=True)
    writer.write(output := io.BytesIO())
    content = Content.of(output.getvalue())
    assert b"/ByteRange" in output.getvalue()
    assert read_document(content, [password]).evidence.signatures == ()
    assert visible_evidence(content).signatures == ()
