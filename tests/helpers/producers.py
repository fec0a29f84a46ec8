"""A short contract, as each of many real programs writes it."""

import io

from reportlab.pdfgen.canvas import Canvas

from tests.helpers import judges
from tests.helpers.browser import chromium_page
from tests.helpers.raw_pdf import contract

HTML = """<!DOCTYPE html><html lang="en"><title>Contract</title>
<h1>Contract</h1><p>Pay <b>100</b> by the <a href="#terms">terms</a>.</p>
<table border="1"><tr><th>Item<td>Größe 1 0 R</table>
<h2 id="terms" style="page-break-before: always">Terms</h2><p>Apply.</p></html>"""

PROFILE = "/usr/share/color/icc/ghostscript/srgb.icc"
POSTSCRIPT = """/Helvetica 20 selectfont 72 700 moveto (Pay 100) show
[/Title (Contract) /Page 1 /OUT pdfmark showpage
"""
# An e-invoice's frame: PDF/A-3 with a colour profile and an associated file.
INVOICE = f"""[/_objdef {{profile}} /type /stream /OBJ pdfmark
[{{profile}} << /N 3 >> /PUT pdfmark [{{profile}} ({PROFILE}) (r) file /PUT pdfmark
[{{Catalog}} << /OutputIntents [<< /Type /OutputIntent /S /GTS_PDFA1 /DestOutputProfile {{profile}}
  /OutputConditionIdentifier (sRGB) >>] >> /PUT pdfmark
[/_objdef {{xml}} /type /stream /OBJ pdfmark [{{xml}} (<invoice/>) /PUT pdfmark
[{{xml}} << /Type /EmbeddedFile /Subtype (text/xml) cvn >> /PUT pdfmark
[/_objdef {{file}} /type /dict /OBJ pdfmark
[{{file}} << /Type /Filespec /F (invoice.xml) /UF (invoice.xml) /AFRelationship /Data
  /EF << /F {{xml}} >> >> /PUT pdfmark
[{{Catalog}} << /AF [{{file}}] >> /PUT pdfmark [/Name (invoice.xml) /FS {{file}} /EMBED pdfmark
"""


def _output_of(folder, *command):
    result = judges.run(*command)
    assert result.returncode == 0, result.stdout + result.stderr
    return (folder / "made.pdf").read_bytes()


def libreoffice(folder, options="{}"):
    (folder / "made.html").write_text(HTML)
    profile = f"-env:UserInstallation={(folder.parent / 'libreoffice').as_uri()}"
    conversion = "--convert-to", f"pdf:writer_web_pdf_Export:{options}", "--outdir", folder
    return _output_of(folder, "soffice", profile, "--headless", *conversion, folder / "made.html")


def libreoffice_archival(folder):
    return libreoffice(folder, '{"SelectPdfVersion": {"type": "long", "value": "2"}}')


def ghostscript(folder, *options, prologue=""):
    (folder / "made.ps").write_text(prologue + POSTSCRIPT)
    device = "-sDEVICE=pdfwrite", "-o", folder / "made.pdf"
    return _output_of(folder, "gs", *device, *options, folder / "made.ps")


def ghostscript_invoice(folder):
    options = "-dPDFA=3", "-sColorConversionStrategy=RGB", f"--permit-file-read={PROFILE}"
    pdf = ghostscript(folder, *options, prologue=INVOICE)
    assert b"pdfaid:part='3'" in pdf and b"/EmbeddedFiles" in pdf
    return pdf


def cairo(folder):
    (source := folder / "source.pdf").write_bytes(contract())
    return _output_of(folder, "pdftocairo", "-pdf", source, folder / "made.pdf")


def chromium(_folder):
    with chromium_page() as page:
        page.set_content(HTML)
        return page.pdf(tagged=True, outline=True)


def reportlab(_folder):
    canvas = Canvas(output := io.BytesIO())
    canvas.drawString(72, 700, "Pay 100")
    canvas.acroForm.textfield(name="amount", value="100", x=72, y=600)
    canvas.acroForm.checkbox(name="agreed", x=72, y=550)
    canvas.showPage()
    canvas.save()
    return output.getvalue()


# With the program that each needs.
PRODUCERS = {
    "LibreOffice": (libreoffice, "soffice"),
    "LibreOffice, PDF/A-2": (libreoffice_archival, "soffice"),
    "Ghostscript": (ghostscript, "gs"),
    "Ghostscript, PDF/A-3 with an attachment": (ghostscript_invoice, "gs"),
    "cairo": (cairo, "pdftocairo"),
    "Chromium": (chromium, "chromium"),
    "ReportLab": (reportlab,),
}
