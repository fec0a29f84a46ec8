"""The files that each release is given beside the sandbox's samples, by their paths."""

import io
import re
import zipfile

from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import blank_pdf, sign
from tests.helpers import raw_pdf as raw
from tests.helpers import xml_signing
from tests.helpers.crafting import rsa_cms_naming, sign_with, with_permissions
from tests.helpers.notary import Notary
from tests.helpers.office import DAY
from tests.helpers.records import foreign_record

SHA256_WITH_RSA = "1.2.840.113549.1.1.11"


def wrongly_passed(sandbox):
    """Two that today's rules judge otherwise than the first release did."""
    certified = Notary(sandbox).contracts[1]
    value = int(re.search(rb"/DocMDP (\d+) 0 R", certified)[1])
    stripped = raw.written(raw.edited(certified, value, b"/Reference", b"/Referenze"), certified)
    cover = b"<< /Type /Annot /Subtype /Square /F 4 /Rect [0 0 300 200] /IC [1 1 1] >>"
    annotated = raw.appended(stripped, raw.PAGE, b"/Annots", raw.NEW) | {raw.NEW: cover}
    with zipfile.ZipFile(bundle := io.BytesIO(), "w") as files:
        files.writestr("contract.pdf", raw.contract())
    return {
        "files/stripped.pdf": raw.written(annotated, stripped),
        "files/bundle.zip": bundle.getvalue(),
    }


def wrongly_accused(sandbox):
    """Sound files that the second release blocked or failed."""
    provider = sandbox.provider()
    ann, rsa = provider.issue("Ann"), provider.issue("Bob", suite=Suite("rsa3072"))
    profile = raw.contract({30: raw.stream(b"profile", b"/N 3 /Range [0 1]")})  # 3 is the page
    signed = sign(profile, ann, provider)
    return {
        "files/profile.pdf": profile,
        "files/profile-signed.pdf": signed,
        "files/profile-signed-twice.pdf": sign(signed, provider.issue("Cy"), provider),
        "files/permissions.pdf": with_permissions(-1, 3),
        "files/nitro.pdf": sign_with(blank_pdf("nitro"), rsa_cms_naming(SHA256_WITH_RSA, rsa)),
    }


def of_the_second_format(sandbox):
    """What brings evidence records, signed XML, anchors and a to-do list into the store."""
    provider = sandbox.provider()
    town, county = provider.issue("Town Root", "root"), provider.issue("County Root", "root")
    minutes = sign(blank_pdf("minutes"), provider.issue("Clerk", issuer=town), provider)
    invoice = xml_signing.sign_xml(xml_signing.INVOICE, provider.issue("Seller"))
    order = sign(blank_pdf("order"), provider.issue("Treasurer"), provider)
    return wrongly_accused(sandbox) | {
        # Its signer expires before it has a time-stamp of its own, so it needs its record for good.
        "early/note.pdf": sign(blank_pdf("note"), provider.issue("Guest", life=3 * DAY)),
        "files/minutes.pdf": minutes,
        "files/minutes.pdf.ers": foreign_record(provider, minutes),
        "town.pem": town.pem,
        "files/invoice.xml": xml_signing.stamped(invoice, provider),
        "files/altered.pdf": order.replace(b"/Helvetica", b"/Helvetico", 1),
        "files/stranger.pdf": sign(blank_pdf("x"), provider.issue("Eve", issuer=county), provider),
        "archive/inbox/letter.pdf": blank_pdf("letter"),
    }
