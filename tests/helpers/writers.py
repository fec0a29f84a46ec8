"""Other people's programs that append to a PDF: they comment on it, fill it in, or sign it.

Each fills in the field that has its own name.
"""

import io
import subprocess
from pathlib import Path

from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, pkcs12
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.form_tools import populate_static_text_field
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.text import TextBoxStyle

from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import sign
from tests.helpers import judges

HELPERS = Path(__file__).parent
SYSTEM_PYTHON = "/usr/bin/python3"  # it has Debian's bindings for poppler
POPPLER_BINDINGS = "/usr/share/doc/gir1.2-poppler-0.18"
JARS = [
    f"/usr/share/java/{name}.jar"
    for name in ("pdfbox2", "fontbox2", "commons-logging", "itext5", "bcprov", "bcpkix", "bcutil")
]


class Writers:
    def __init__(self, notary, folder):
        self.folder, self.file = folder, folder / "work.pdf"
        self.signer = notary.provider.issue("Ben", suite=Suite("rsa3072"))
        chain = [each.certificate for each in self.signer.chain]
        self.keys = keys = folder / "signer.p12"
        keys.write_bytes(
            pkcs12.serialize_key_and_certificates(
                b"signer", self.signer.key, chain[0], chain[1:], BestAvailableEncryption(b"secret")
            )
        )
        self.run("certutil", "-N", "--empty-password", "-d", folder)
        self.run("pk12util", "-i", keys, "-W", "secret", "-d", folder)
        program = HELPERS / "Writers.java"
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
        if tool in ("pdfbox", "itext"):
            changed = self.by_java(tool, job)
        else:
            changed = getattr(self, f"by_{tool}")(job, pdf)
        assert changed.startswith(pdf) and changed != pdf
        return changed

    def by_java(self, tool, job):
        print(tool, job, self.file, file=self.java.stdin, flush=True)
        assert self.java.stdout.readline() == "done\n"
        return self.file.read_bytes()

    def by_poppler(self, job, _):
        output = self.folder / "output.pdf"
        if job == "sign":
            options = "-nssdir", self.folder, "-add-signature", "-nick", "signer"
            self.run("pdfsig", *options, self.file, output)
        else:
            self.run(SYSTEM_PYTHON, HELPERS / "poppler_writer.py", job, self.file, output)
        return output.read_bytes()

    def by_mupdf(self, job, _):
        self.run("mutool", "run", HELPERS / "mupdf_writer.js", job, self.file, self.keys)
        return self.file.read_bytes()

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
