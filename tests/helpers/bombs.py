"""Small PDFs that inflate to gigabytes, each in another way."""

import zlib
from functools import cache

from tests.helpers.raw_pdf import (
    CATALOG,
    CONTRACT,
    RESOURCES,
    SPARE,
    contract,
    edited,
    packed,
    sealed,
    stream,
    written,
)


@cache
def flate(megabytes, filler=b"\0", start=b""):
    """One megabyte is compressed, and its block repeated."""
    squeezer = zlib.compressobj(9)
    head = squeezer.compress(start) + squeezer.flush(zlib.Z_FULL_FLUSH)
    block = squeezer.compress(filler * ((1 << 20) // len(filler)))
    block += squeezer.flush(zlib.Z_FULL_FLUSH)
    return head + block * megabytes + squeezer.flush()


def twice_deflated(data, entries=b""):
    return stream(zlib.compress(data), b"/Filter [/FlateDecode /FlateDecode] " + entries)


def lzw(repeats, start=b"<"):
    """Each code stands for one more space than the last, and the longest is then repeated."""
    codes = [256, *start, 32, *range(258 + len(start), 4094)]
    bits = "".join(
        format(code, f"0{max(9, min(12, (257 + index).bit_length()))}b")
        for index, code in enumerate(codes)
    )
    bits += format(4093, "012b") * repeats
    return int(bits + "0" * (-len(bits) % 8), 2).to_bytes((len(bits) + 7) // 8)


def attaching(*streams, name=b"data.xml"):
    files = b" ".join(
        b"(%d) << /F (%b) /EF << /F %d 0 R >> >>" % (n, name, 30 + n) for n in range(len(streams))
    )
    names = b"/Names << /EmbeddedFiles << /Names [%b] >> >> >>" % files
    return contract({CATALOG: CONTRACT[CATALOG][:-2] + names} | dict(enumerate(streams, 30)))


def lzw_attachment():
    return attaching(stream(zlib.compress(lzw(800_000)), b"/Filter [/FlateDecode /LZWDecode]"))


def twenty_attachments():
    return attaching(*[twice_deflated(flate(100, b" ", b"%PDF-1.7"))] * 20, name=b"inner.pdf")


def run_length_attachment():
    data = flate(30, b"\x81 ", b"\0<")
    return attaching(stream(data, b"/Filter [/FlateDecode /RunLengthDecode]"))


def xml_of_many_nodes():
    return attaching(twice_deflated(flate(30, b"<a/>", b"<r><SignatureValue/>")))


def validation_data():
    dss = b"/DSS << /CRLs [30 0 R] >> >>"
    return contract({CATALOG: CONTRACT[CATALOG][:-2] + dss, 30: twice_deflated(flate(3000))})


def names_on_a_page():
    names = b"".join(b"/%x" % each for each in range(1_000_000))
    pdf = contract({13: twice_deflated(zlib.compress(names, 1))})
    pdf = sealed(pdf, edited(pdf, SPARE, b">>", b"/V 101 0 R"), lambda _: b"")
    return written(edited(pdf, RESOURCES, b"/F1", b"/New 5 0 R /F1"), pdf)


def members_of_a_crl():
    """It is only left aside."""
    nulls = flate(100, b"\5\0", b"\x30\x84" + (100 << 20).to_bytes(4))
    dss = b"/DSS << /CRLs [30 0 R] >> >>"
    return contract({CATALOG: CONTRACT[CATALOG][:-2] + dss, 30: twice_deflated(nulls)})


def object_stream():
    arrays = dict.fromkeys(range(200, 220), b"[%b]" % (b"[]" * 1000000))
    listed = b" ".join(b"%d 0 R" % each for each in arrays)
    catalog = CONTRACT[CATALOG][:-2] + b"/AF [%b] >>" % listed
    return packed(arrays | {CATALOG: catalog}, contract(), number=300)


def cross_references():
    pdf = written({}, contract())
    entries = b"/Type /XRef /W [1 0 0] /Size 100000000 /Root 1 0 R"
    section = b"30 0 obj\n%b\nendobj\n" % twice_deflated(flate(100), entries)
    return pdf + section + b"startxref\n%d\n%%%%EOF\n" % len(pdf)


IN_ATTACHMENTS = [lzw_attachment, twenty_attachments, run_length_attachment, xml_of_many_nodes]
IN_THE_FILE_ITSELF = [validation_data, names_on_a_page, object_stream, cross_references]
