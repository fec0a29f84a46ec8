"""What offices hold: 30 pages, 2 MB, two RSA signers, an RSA-4096 TSA, a CRL of 100,000 entries."""

import io
import random
from contextlib import contextmanager
from datetime import timedelta

import pikepdf

from benchmarks.rig import YEAR, rig, scaled
from benchmarks.speed import intake_rate, peer
from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import sign

COUNT = scaled(200)
PEER_COUNT = scaled(10)
PAGES = 30
PICTURE = 256  # pixels a side, in grey: with the text, 2 MB in all
SIGNERS = Suite("rsa3072")


def office_intake(folder):
    with _office(folder, -timedelta(hours=3)) as place:
        place.go_to_the_present()
        crl = place.provider.crl(place.provider.ca)
        size = next(place.files.iterdir()).stat().st_size
        ours = place.median(lambda: intake_rate(place, COUNT))
        theirs = peer(place, "to_lta", place.files, PEER_COUNT)
        yield (
            f"{COUNT} office files of {size / 1e6:.1f} MB to B-LTA, under a CRL of "
            f"{len(crl) / 1e6:.1f} MB",
            f"{ours:.1f} a second",
        )
        yield "  pyHanko", f"{theirs:.2f} a second; we are {ours / theirs:.1f} times that"


def office_renewal(folder):
    with _office(folder, -5.5 * YEAR) as place:
        place.run("add", place.files)
        place.renew(COUNT)
        place.run("export", "--all", "--output", folder / "current")
        place.go_to_the_present()
        ours = place.median(lambda: place.renew(COUNT))
        stock = peer(place, "stock", folder / "current", PEER_COUNT)
        yield f"Renewing {COUNT} office files", f"{ours:.1f} a second"
        yield (
            "  pyHanko's stock loop",
            f"{stock:.2f} a second; we are {ours / stock:.1f} times that",
        )


@contextmanager
def _office(folder, start):
    """The signers' certificates name no responder, so each file needs the CRL."""
    with rig(folder, start, Suite("rsa4096")) as place:
        provider, chance = place.provider, random.Random(1)
        provider.behaviour.crl_filler = 100_000
        provider.behaviour.publishes_every = timedelta(hours=1)
        keys = [SIGNERS.new_key() for _ in range(2)]  # one for each certificate would take minutes
        for number in range(COUNT):
            pdf = _contract(chance)
            for role, key in zip(("Buyer", "Seller"), keys, strict=True):
                signer = provider.issue(f"{role} {number}", suite=SIGNERS, key=key, ocsp_url=None)
                pdf = sign(pdf, signer, provider)
            (place.files / f"{number}.pdf").write_bytes(pdf)
        place.sandbox.advance(timedelta(hours=2))  # the next CRL is newer than the signatures
        provider.crl(provider.ca)
        yield place


def _contract(chance):
    """Each page has its own text and picture."""
    name = pikepdf.Name
    with pikepdf.new() as pdf:
        font = pikepdf.Dictionary(Type=name.Font, Subtype=name.Type1, BaseFont=name.Helvetica)
        fonts = pikepdf.Dictionary(F=pdf.make_indirect(font))
        for _ in range(PAGES):
            picture = pdf.make_stream(
                chance.randbytes(PICTURE * PICTURE),
                Subtype=name.Image,
                Width=PICTURE,
                Height=PICTURE,
                ColorSpace=name.DeviceGray,
                BitsPerComponent=8,
            )
            lines = b"".join(b"(%b) ' " % chance.randbytes(30).hex().encode() for _ in range(30))
            page = pdf.add_blank_page().obj
            page.Resources = pikepdf.Dictionary(Font=fonts, XObject=pikepdf.Dictionary(P=picture))
            page.Contents = pdf.make_stream(
                b"BT /F 11 Tf 14 TL 72 740 Td %bET 200 0 0 200 72 72 cm /P Do" % lines
            )
        output = io.BytesIO()
        pdf.save(output)
    return output.getvalue()
