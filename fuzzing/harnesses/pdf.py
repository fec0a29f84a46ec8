"""PDFs: read revision by revision, judged, given one more revision, and read back."""

import base64
import io
import zlib
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import pikepdf

from fuzzing.harness import Harness, passes
from fuzzing.pdf_mutator import mutate_pdf
from preservation.basics.content import Content
from preservation.formats.pdf.reader import read_document
from preservation.formats.pdf.stamping import draft_revision
from preservation.sandbox import samples
from preservation.sandbox.world import Sandbox
from tests.helpers import raw_pdf
from tests.helpers.raw_pdf import CATALOG, CONTENT, PAGE_TEXT, contract, stream, written
from tests.helpers.xml_signing import pdf_with

_NO_TOKEN = b"\x30\x00"


def run(data: bytes) -> bool:
    document = read_document(Content.of(data))
    is_sound = passes(document.evidence)
    items = list(document.evidence.positions)[:1]
    document.extended(draft_revision(document.revision, items, len(_NO_TOKEN)).complete(_NO_TOKEN))
    return is_sound


def seeds(sandbox: Sandbox) -> Iterator[bytes]:
    provider = sandbox.provider()
    signer = provider.issue("Ann")
    stamped = raw_pdf.stamped(contract(), provider)
    sandbox.advance(timedelta(seconds=1))
    yield samples.add_validation_data(stamped, provider, provider.tsa)
    yield samples.sign(contract(), signer, rules=raw_pdf.certified(3))
    yield samples.sign(contract(), signer, rules=raw_pdf.locking("amount"))
    yield raw_pdf.packed({CATALOG: raw_pdf.source(stamped, CATALOG)}, stamped, number=200)
    yield from (written({CONTENT: each}, stamped) for each in _filtered(PAGE_TEXT))
    yield pdf_with(stamped, "inner.pdf", compress_streams=False)

    in_streams = pikepdf.ObjectStreamMode.generate
    yield _saved(object_stream_mode=in_streams, compress_streams=False)
    yield _saved(object_stream_mode=in_streams, linearize=True)
    yield _saved(encryption=pikepdf.Encryption(owner="o", R=6))
    yield _saved(encryption=pikepdf.Encryption(owner="o", R=3, aes=False, metadata=False))


def _filtered(data: bytes) -> Iterator[bytes]:
    predictor = b"/DecodeParms << /Predictor 12 /Columns %d >>" % len(data)
    yield raw_pdf.deflated(b"\0" + data, predictor)
    yield stream(data.hex().encode() + b">", b"/Filter /ASCIIHexDecode")
    in_ascii = base64.a85encode(zlib.compress(data)) + b"~>"
    yield stream(in_ascii, b"/Filter [/ASCII85Decode /FlateDecode]")
    yield stream(b"\2q Q\xfe \x80", b"/Filter /RunLengthDecode")
    yield stream(b"\x80\x0b\x60\x50\x22\x0c\x0c\x85\x01", b"/Filter /LZWDecode")


def _saved(**how: Any) -> bytes:
    with pikepdf.open(io.BytesIO(contract())) as pdf:
        pdf.save(output := io.BytesIO(), **how)
    return output.getvalue()


HARNESS = Harness(seeds, run, mutate_pdf)
