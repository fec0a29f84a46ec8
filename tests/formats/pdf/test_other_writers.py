"""What other people's tools do to a signed file in good faith must not be held against it."""

import io
import subprocess
from pathlib import Path

import pikepdf
import pytest
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, pkcs12
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.form_tools import populate_static_text_field
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.text import TextBoxStyle

from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import add_validation_data, sign
from tests.helpers import judges
from tests.helpers.notary import PERMISSIONS
from tests.helpers.raw_pdf import WIDGET, certified, contract, with_field

JARS = [
    f"/usr/share/java/{name}.jar"
    for name in ("pdfbox2", "fontbox2", "commons-logging", "itext5", "bcprov", "bcpkix", "bcutil")
]

# With no DocMDP, and under P=1, P=2 and P=3.
EXPECTED = {
    "fill": ["passed", "failed", "passed", "passed"],
    "overwrite": ["warned", "failed", "warned", "warned"],
    "sign": ["passed", "failed", "passed", "passed"],
    "annotate": ["warned", "failed", "failed", "warned"],
}
FILLERS = ("pdfbox", "itext", "pyhanko")  # each fills in the field of its own name
WORK = [(tool, job) for tool in FILLERS for job in ("fill", "sign", "annotate")]
WORK += [("pdfsig", "sign"), ("pdfbox", "overwrite"), ("itext", "overwrite")]


class Writers:
    def __init__(self, notary, folder):
        self.folder, self.file = folder, folder / "work.pdf"
        self.signer = notary.provider.issue("Ben", suite=Suite("rsa3072"))
        chain = [each.certificate for each in self.signer.chain]
        keys = folder / "signer.p12"
        keys.write_bytes(
            pkcs12.serialize_key_and_certificates(
                b"signer", self.signer.key, chain[0], chain[1:], BestAvailableEncryption(b"secret")
            )
        )
        self.run("certutil", "-N", "--empty-password", "-d", folder)
        self.run("pk12util", "-i", keys, "-W", "secret", "-d", folder)
        program = Path(judges.__file__).with_name("Writers.java")
        self.java = subprocess.Popen(
            ["java", "-cp", ":".join(JARS), program, keys],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, *command):
        result = judges.run(*command)
        assert result.returncode == 0, result.stdout + result.stderr

    def do(self, tool, job, pdf):
        self.file.write_bytes(pdf)
        if tool == "pyhanko":
            changed = self.by_pyhanko(job, pdf)
        elif tool == "pdfsig":
            output = self.folder / "signed.pdf"
            options = "-nssdir", self.folder, "-add-signature", "-nick", "signer"
            self.run("pdfsig", *options, self.file, output)
            changed = output.read_bytes()
        else:
            print(tool, job, self.file, file=self.java.stdin, flush=True)
            assert self.java.stdout.readline() == "done\n"
            changed = self.file.read_bytes()
        assert changed.startswith(pdf) and changed != pdf
        return changed

    def by_pyhanko(self, job, pdf):
        if job == "sign":
            return sign(pdf, self.signer)
        writer = IncrementalPdfFileWriter(io.BytesIO(pdf), strict=False)
        if job == "fill":
            populate_static_text_field(writer, "pyhanko", TextBoxStyle(), "250")
        else:
            note = b"<< /Type /Annot /Subtype /Text /Rect [200 150 220 170] /Contents (Seen) >> "
            annotation = generic.read_object(io.BytesIO(note), generic.Reference(0, 0))
            page, _ = writer.find_page_for_modification(0)
            writer.register_annotation(page, writer.add_object(annotation))
        writer.write(output := io.BytesIO())
        return output.getvalue()


@pytest.fixture(scope="module")
def writers(notary, need, tmp_path_factory):
    need("javac", "pdfsig", "certutil", *JARS)
    made = Writers(notary, tmp_path_factory.mktemp("writers"))
    with made.java:
        yield made


def plain():
    pdf, objects = contract(), {}
    for number, name in enumerate(FILLERS, 20):
        empty = b"<< %b /FT /Tx /T (%b) /Rect [20 60 120 80] >>" % (WIDGET, name.encode())
        objects |= with_field(pdf, empty, number=number)
        pdf = contract(objects)
    return pdf


def compressed():
    with pikepdf.open(io.BytesIO(plain())) as opened:
        packing = pikepdf.ObjectStreamMode.generate
        opened.save(output := io.BytesIO(), object_stream_mode=packing, linearize=True)
    return output.getvalue()


@pytest.mark.parametrize("form", [plain, compressed])
@pytest.mark.parametrize(("tool", "job"), WORK)
def test_each_change_is_known_for_what_it_is(notary, writers, tool, job, form):
    # iText will not sign a file that allows no changes.
    permissions = [each for each in PERMISSIONS if (tool, job, each) != ("itext", "sign", 1)]
    for permission in permissions:
        pdf = writers.do(tool, job, notary.sign(form(), certified(permission)))
        expected = EXPECTED[job][permission or 0]
        assert notary.outcome(pdf) == expected, (permission, notary.inspect(pdf).signatures[0])


def test_a_form_that_went_round_all_the_tools_ends_protected(office, notary, writers):
    pdf = notary.sign(plain(), certified(2))
    for tool, job in WORK:
        pdf = writers.do(tool, job, pdf) if job in ("fill", "sign") else pdf
    report = notary.inspect(add_validation_data(pdf, notary.provider, writers.signer))
    assert [each.verdict for each in report.signatures] == ["passed"] * 5
    assert [each for each in report.warnings if "After" in each] == []

    office.configure(trust=[office.sandbox.anchors, notary.sandbox.anchors])
    document = office.add(pdf)
    office.settle()
    assert office.info(document).state == "protected"
    assert judges.pdfsig_valid(office.export(document)) == 5
