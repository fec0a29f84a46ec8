"""Files that are not what they seem: signed PDFs inside PDFs, and containers around them."""

import io
import subprocess
import zipfile

import pikepdf
import pytest

from preservation import PreservationError
from preservation.sandbox.samples import blank_pdf, sign, signed_pdf
from tests.helpers.office import YEAR
from tests.helpers.raw_pdf import CATALOG, contract, source, written

pytestmark = pytest.mark.quick


def with_attachments(files, cover=None):
    with pikepdf.open(io.BytesIO(cover or blank_pdf("cover"))) as pdf:
        for name, data in files.items():
            pdf.attachments[name] = pikepdf.AttachedFileSpec(pdf, data)
        pdf.save(output := io.BytesIO())
    return output.getvalue()


def altered(pdf):
    assert b"Pay 100" in pdf
    return pdf.replace(b"Pay 100", b"Pay 900")


def zipped(members):
    with zipfile.ZipFile(output := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return output.getvalue()


def asic(pdf):
    return zipped({"mimetype": "application/vnd.etsi.asic-e+zip", "deed.pdf": pdf})


@pytest.fixture(scope="module")
def p7m(notary, need, tmp_path_factory):
    """Wraps bytes in a CMS signature, by OpenSSL."""
    need("openssl")
    folder = tmp_path_factory.mktemp("p7m")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=Cy"
    subprocess.run(
        ["openssl", *request.split(), "-keyout", "key", "-out", "cert"], cwd=folder, check=True
    )

    def wrap(data, *options):
        command = "openssl cms -sign -binary -nodetach -signer cert -inkey key"
        return subprocess.check_output(
            [*command.split(), *(options or ["-outform", "DER"])], input=data, cwd=folder
        )

    return wrap


def entries(report):
    return [(each.attachment, each.verdict) for each in report.signatures]


def test_an_altered_attachment_fails_the_envelope_that_was_sealed_around_it(notary):
    sound = notary.contracts[None]
    files = {"sound.pdf": sound, "altered.pdf": altered(sound)}
    report = notary.inspect(notary.sign(with_attachments(files)))
    assert set(entries(report)) == {
        (None, "passed"),
        ("sound.pdf", "passed"),
        ("altered.pdf", "failed"),
    }
    assert (report.verdict, report.sub_indication) == ("failed", "HASH_FAILURE")
    assert "altered.pdf" in report.reason


def test_an_attachment_is_known_by_its_bytes_and_not_by_its_name(notary):
    report = notary.inspect(with_attachments({"notes.txt": altered(notary.contracts[1])}))
    assert entries(report) == [("notes.txt", "failed")]


def test_attachments_are_judged_three_deep_and_a_deeper_one_does_not_pass(notary):
    pdf = notary.contracts[None]
    for name in ("c.pdf", "b.pdf", "a.pdf"):
        pdf = with_attachments({name: pdf})
    assert entries(notary.inspect(pdf)) == [("a.pdf/b.pdf/c.pdf", "passed")]
    report = notary.inspect(notary.sign(with_attachments({"deep.pdf": pdf})))
    assert report.verdict == "indeterminate" and "3 attachments deep" in report.reason


def test_a_signed_attachment_that_cannot_be_read_does_not_pass(notary):
    cut_short = notary.contracts[None][:-200]
    report = notary.inspect(notary.sign(with_attachments({"cut.pdf": cut_short})))
    assert report.verdict == "indeterminate" and "cannot be judged" in report.reason


def test_an_attachment_that_a_later_revision_removes_stays_in_the_list(notary):
    cover = with_attachments({"deed.pdf": notary.contracts[None]}, contract())
    emptied = source(cover, CATALOG).replace(b"/Names", b"/Unused").replace(b"/AF", b"/Gone")
    report = notary.inspect(written({CATALOG: emptied}, cover))
    assert entries(report) == [("deed.pdf", "failed")] and "removed" in report.reason


def test_a_plain_cover_keeps_its_attachment_provable_after_the_signer_has_expired(office):
    signer = office.provider.issue("Ann")
    inner = signed_pdf(office.sandbox, "B-T", "deed", signer)
    document = office.add(with_attachments({"deed.pdf": inner}))
    office.settle()
    assert office.info(document).state == "protected"
    while office.now < signer.not_after + 7 * YEAR:
        office.wait_until_due()
        assert office.run().renewed == 1
    assert office.inspect(inner).verdict == "indeterminate"
    exported = office.export(document)
    assert office.inspect(exported).verdict == "passed"
    with pikepdf.open(exported) as pdf:
        assert pdf.attachments["deed.pdf"].get_file().read_bytes() == inner


def test_a_revoked_signer_in_an_attachment_leaves_the_document_unproven(office):
    revoked = office.provider.issue("Bob")
    office.provider.revoke(revoked)
    cover = with_attachments({"deed.pdf": sign(blank_pdf("deed"), revoked)})
    document = office.add(sign(cover, office.provider.issue("Ann"), office.provider))
    office.settle()
    info = office.info(document)
    assert info.state == "unproven" and "deed.pdf" in info.reason and "revoked" in info.reason


def test_a_signature_in_another_format_is_told_of(office, notary, p7m):
    pdf = notary.contracts[None]
    files = {"a.p7m": p7m(b"x"), "b.asice": asic(pdf), "c.zip": zipped({"deed.pdf": pdf})}
    harmless = {"d.zip": zipped({"table.csv": b"1"}), "e.txt": b"x", "f.pdf": blank_pdf("f")}
    report = notary.inspect(notary.sign(with_attachments(files | harmless)))
    told = [each.split('"')[1] for each in report.warnings if "neither judged" in each]
    assert (report.verdict, told) == ("passed", list(files))

    refusal = office.cli("add", office.write("cover.pdf", with_attachments(files)), expect=1)
    assert "a.p7m" in refusal.stderr and "--allow-unsigned" in refusal.stderr


CONTAINERS = {
    "DER": (lambda pdf, p7m: p7m(pdf), "CMS container"),
    "BER": (lambda pdf, p7m: p7m(pdf, "-stream", "-outform", "DER"), "CMS container"),
    "PEM": (lambda pdf, p7m: p7m(pdf, "-outform", "PEM"), "CMS container"),
    "S/MIME": (lambda pdf, p7m: p7m(pdf, "-outform", "SMIME"), "S/MIME"),
    "ZIP": (lambda pdf, _: zipped({"deed.pdf": pdf}), "ZIP archive, not a PDF; unpack it"),
    "ASiC": (lambda pdf, _: asic(pdf), "ASiC container"),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_is_refused_by_its_type(office, p7m, kind):
    wrap, name = CONTAINERS[kind]
    file = office.write("deed.pdf", wrap(blank_pdf("deed"), p7m))
    assert name in office.cli("add", "--allow-unsigned", file, expect=1).stderr
    assert office.documents() == []
    with pytest.raises(PreservationError, match=name):
        office.inspect(file)
