"""The signed files that people bring."""

import base64
import hashlib
import re
from collections.abc import Iterator
from itertools import count

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils
from lxml import etree

from preservation.sandbox import samples
from preservation.sandbox.certificates import Identity
from preservation.sandbox.provider import Provider

PDF_KINDS = "B-B PDF", "B-T PDF", "B-LT PDF", "B-LTA PDF"
XML_KINDS = "B-B XML file", "B-T XML file"
ALTERED = "altered PDF"

_DS = "http://www.w3.org/2000/09/xmldsig#"
_EXCLUSIVE = 'Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"'
_SHA256 = '<ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/>'
_INVOICE = f"""<invoice xmlns="urn:invoice"><title Id="title">{{title}}</title>
<ds:Signature xmlns:ds="{_DS}" Id="S"><ds:SignedInfo Id="info">
  <ds:CanonicalizationMethod {_EXCLUSIVE}/>
  <ds:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256"/>
  <ds:Reference URI="#title"><ds:Transforms><ds:Transform {_EXCLUSIVE}/></ds:Transforms>
    {_SHA256}<ds:DigestValue>{{title_hash}}</ds:DigestValue></ds:Reference>
  <ds:Reference URI="#properties" Type="http://uri.etsi.org/01903#SignedProperties">
    <ds:Transforms><ds:Transform {_EXCLUSIVE}/></ds:Transforms>
    {_SHA256}<ds:DigestValue>{{properties_hash}}</ds:DigestValue></ds:Reference>
</ds:SignedInfo><ds:SignatureValue Id="value">{{value}}</ds:SignatureValue>
<ds:KeyInfo><ds:X509Data>{{certificates}}</ds:X509Data></ds:KeyInfo>
<ds:Object><x:QualifyingProperties xmlns:x="http://uri.etsi.org/01903/v1.3.2#" Target="#S">
  <x:SignedProperties Id="properties"><x:SignedSignatureProperties>
    <x:SigningTime>{{time}}</x:SigningTime>
    <x:SigningCertificateV2><x:Cert><x:CertDigest>
      {_SHA256}<ds:DigestValue>{{signer_hash}}</ds:DigestValue>
    </x:CertDigest></x:Cert></x:SigningCertificateV2>
  </x:SignedSignatureProperties></x:SignedProperties>{{unsigned}}
</x:QualifyingProperties></ds:Object></ds:Signature></invoice>"""
_STAMP = f"""<x:UnsignedProperties><x:UnsignedSignatureProperties><x:SignatureTimeStamp>
  <ds:CanonicalizationMethod {_EXCLUSIVE}/><x:EncapsulatedTimeStamp>{{}}</x:EncapsulatedTimeStamp>
</x:SignatureTimeStamp></x:UnsignedSignatureProperties></x:UnsignedProperties>"""


def signed_pdf(kind: str, title: str, signer: Identity, ca: Provider, stamper: Provider) -> bytes:
    blank = samples.blank_pdf(title, compress_streams=False)
    pdf = samples.sign(blank, signer, None if kind == "B-B PDF" else stamper)
    if kind == ALTERED:
        return pdf.replace(title.encode(), title.upper().encode())
    if kind in ("B-LT PDF", "B-LTA PDF"):
        pdf = samples.add_validation_data(pdf, ca, signer)
        pdf = samples.add_validation_data(pdf, stamper, stamper.tsa)
    return samples.add_document_timestamp(pdf, stamper) if kind == "B-LTA PDF" else pdf


def signed_xml(kind: str, title: str, signer: Identity, stamper: Provider) -> bytes:
    """The signer's key must be on the curve P-256."""
    certificates = (_base64(each.der) for each in signer.chain[:-1])
    parts = dict.fromkeys(("title_hash", "properties_hash", "value", "unsigned"), "") | {
        "title": title,
        "time": f"{signer.certificate.not_valid_before_utc:%Y-%m-%dT%H:%M:%SZ}",
        "signer_hash": _base64(hashlib.sha256(signer.der).digest()),
        "certificates": "".join(
            f"<ds:X509Certificate>{e}</ds:X509Certificate>" for e in certificates
        ),
    }

    def canonical(name: str) -> bytes:
        element = etree.fromstring(_INVOICE.format(**parts)).find(f".//*[@Id='{name}']")
        assert element is not None
        return etree.tostring(element, method="c14n", exclusive=True)

    for name in ("title", "properties"):
        parts[f"{name}_hash"] = _base64(hashlib.sha256(canonical(name)).digest())
    numbers = utils.decode_dss_signature(
        signer.key.sign(canonical("info"), ec.ECDSA(hashes.SHA256()))
    )
    parts["value"] = _base64(b"".join(each.to_bytes(32) for each in numbers))
    if kind == "B-T XML file":
        parts["unsigned"] = _STAMP.format(_base64(samples.local_token(stamper, canonical("value"))))
    return _INVOICE.format(**parts).encode()


def with_id_starting(data: bytes, first_byte: int) -> bytes:
    """The same file, spelt so that its SHA-256 begins with this byte.

    Keys are random, and a pass takes documents by their ids. So a seed would not fix their order.
    """
    return next(each for each in _spellings(data) if hashlib.sha256(each).digest()[0] == first_byte)


def _spellings(data: bytes) -> Iterator[bytes]:
    """XML may end in any white space. The hex digits of a PDF's last signature have any case."""
    if not data.startswith(b"%PDF"):
        yield from (data + f"{n:b}".replace("0", " ").replace("1", "\n").encode() for n in count())
    start = data.rindex(b"/Contents <") + len(b"/Contents <")
    letters = [start + each.start() for each in re.finditer(b"[A-Fa-f]", data[start : start + 400])]
    for number in count():
        spelt = bytearray(data)
        for bit in range(number.bit_length()):
            spelt[letters[bit]] ^= 0x20 * (number >> bit & 1)
        yield bytes(spelt)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
