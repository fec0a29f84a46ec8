"""Signed XML, made and judged by xmlsec1, and PDFs that hold it."""

import base64
import hashlib
import io
import tempfile
from dataclasses import replace
from pathlib import Path

import pikepdf
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import dsa, ed448, ed25519
from lxml import etree
from pyhanko.pdf_utils import generic
from signxml import SignatureMethod, XMLSigner, methods

from preservation.formats.xades.augment import ArchiveStampDraft
from preservation.pki.tsa.client import time_stamp_query
from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import blank_pdf, local_token
from tests.helpers.crafting import updated
from tests.helpers.judges import run

DS = "http://www.w3.org/2000/09/xmldsig#"
XADES = "http://uri.etsi.org/01903/v1.3.2#"
EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
INCLUSIVE = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
ECDSA = "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256"
SHA256 = '<ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/>'

# HERE marks the place of the next signature.
HERE = "<!--signature-->"
INVOICE = f'<invoice xmlns="urn:invoice"><total Id="total">100 €</total>{HERE}</invoice>'
FORM = (
    '<xdp:xdp xmlns:xdp="http://ns.adobe.com/xdp/"><template xmlns="urn:template"/>'
    '<xfa:datasets xmlns:xfa="http://www.xfa.org/schema/xfa-data/1.0/">'
    f'<xfa:data Id="data"><total>100 €</total></xfa:data>{HERE}</xfa:datasets></xdp:xdp>'
)
_WITH_IDS = ("SignedProperties", "SignatureValue", "KeyInfo", "Object", "Manifest", "total", "data")


def transform(algorithm, inside=""):
    return f'<ds:Transform Algorithm="{algorithm}">{inside}</ds:Transform>'


def xpath(expression):
    identifier = "http://www.w3.org/TR/1999/REC-xpath-19991116"
    return transform(identifier, f"<ds:XPath>{expression}</ds:XPath>")


def xpath_filter(**steps):
    name = "http://www.w3.org/2002/06/xmldsig-filter2"
    paths = (f'<XPath xmlns="{name}" Filter="{how}">{path}</XPath>' for how, path in steps.items())
    return transform(name, "".join(paths))


ENVELOPED = transform(DS + "enveloped-signature")


def reference(uri, *transforms):
    listed = f"<ds:Transforms>{''.join(transforms)}</ds:Transforms>" if transforms else ""
    return f'<ds:Reference URI="{uri}">{listed}{SHA256}<ds:DigestValue/></ds:Reference>'


def encoded(data):
    return base64.b64encode(data).decode()


def sign_xml(
    document,
    signer,
    references=None,
    *,
    name="S",
    objects="",
    properties="",
    algorithm=ECDSA,
    certificates=None,
):
    references = references or reference("", ENVELOPED, transform(EXCLUSIVE))
    certificates = certificates or signer.chain[:2]
    chain = (f"<ds:X509Certificate>{encoded(e.der)}</ds:X509Certificate>" for e in certificates)
    template = f"""<ds:Signature xmlns:ds="{DS}" Id="{name}"><ds:SignedInfo>
      <ds:CanonicalizationMethod Algorithm="{EXCLUSIVE}"/>
      <ds:SignatureMethod Algorithm="{algorithm}"/>
      {references}{reference(f"#{name}-properties", transform(EXCLUSIVE))}
    </ds:SignedInfo><ds:SignatureValue Id="{name}-value"/>
    <ds:KeyInfo Id="{name}-key"><ds:X509Data>{"".join(chain)}</ds:X509Data></ds:KeyInfo>
    <ds:Object><x:QualifyingProperties xmlns:x="{XADES}" Target="#{name}">
      <x:SignedProperties Id="{name}-properties"><x:SignedSignatureProperties>
        <x:SigningTime>2027-01-10T09:00:00Z</x:SigningTime>
        <x:SigningCertificateV2><x:Cert><x:CertDigest>{SHA256}
          <ds:DigestValue>{encoded(hashlib.sha256(signer.der).digest())}</ds:DigestValue>
        </x:CertDigest></x:Cert></x:SigningCertificateV2>
      </x:SignedSignatureProperties>{properties}</x:SignedProperties>
    </x:QualifyingProperties></ds:Object>{objects}</ds:Signature>"""
    text = document if isinstance(document, str) else document.decode()
    return _xmlsec("--sign", text.replace(HERE, template, 1).encode(), signer, name)


def signed_with(scheme, provider):
    """xmlsec1 1.2 knows neither PSS nor EdDSA, so signxml and `cryptography` stand in for it."""
    if scheme == "dsa":
        signer = provider.issue("Seller", key=dsa.generate_private_key(1024))
        return sign_xml(INVOICE, signer, algorithm=DS + "dsa-sha1")
    if scheme == "rsa-pss":
        signer = provider.issue("Seller", suite=Suite("rsa2048"))
        maker = XMLSigner(signature_algorithm=SignatureMethod.SHA256_RSA_MGF1)
        return etree.tostring(
            maker.sign(etree.fromstring(INVOICE), key=signer.key, cert=[signer.certificate])
        )
    key = {"ed25519": ed25519.Ed25519PrivateKey, "ed448": ed448.Ed448PrivateKey}[scheme].generate()
    stand_in = replace(provider.issue("Seller", key=key), key=Suite().new_key())
    root = etree.fromstring(sign_xml(INVOICE, stand_in))
    signed_info, value = root[1][:2]
    signed_info[1].set("Algorithm", f"http://www.w3.org/2021/04/xmldsig-more#eddsa-{scheme}")
    value.text = encoded(key.sign(exclusive(signed_info)))
    return etree.tostring(root)


def detached(data, name, signer):
    """By signxml, as xmlsec1 is never let out of its document here."""
    maker = XMLSigner(methods.detached, SignatureMethod.ECDSA_SHA256)
    signature = maker.sign(data, key=signer.key, cert=[signer.certificate], reference_uri=name)
    return etree.tostring(signature)


def xmlsec_accepts(xml, signer, name="S"):
    return _xmlsec("--verify", xml, signer, name) is not None


def _xmlsec(action, xml, signer, name):
    with tempfile.TemporaryDirectory() as place:
        source, key, output = (Path(place, each) for each in ("in.xml", "key.pem", "out.xml"))
        source.write_bytes(xml)
        options = ["--enabled-reference-uris", "empty,same-doc"]
        options += [word for each in _WITH_IDS for word in ("--id-attr:Id", each)]
        if signer:
            pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
            key.write_bytes(signer.key.private_bytes(pem, pkcs8, serialization.NoEncryption()))
            options += ["--privkey-pem", key, "--enabled-key-data", "key-name"]
            options += ["--node-xpath", f"//*[@Id='{name}']"]
        else:
            options += ["--insecure"]  # the key in the signature; whom to trust is not asked
        result = run("xmlsec1", action, *options, "--output", output, source)
        if action == "--verify":
            return xml if result.returncode == 0 else None
        assert result.returncode == 0, result.stderr
        return output.read_bytes()


def exclusive(element):
    return etree.tostring(element, method="c14n", exclusive=True, with_comments=False)


def element(xml, identifier):
    [found] = etree.fromstring(xml).xpath("//*[@Id=$name]", name=identifier)
    return found


def unsigned_names(xml):
    """Those of the first signature's unsigned properties."""
    holder = etree.fromstring(xml).find(".//{*}UnsignedSignatureProperties")
    return [etree.QName(each).localname for each in holder]


def stamp_property(kind, provider, data, includes=""):
    return (
        f'<x:{kind}>{includes}<ds:CanonicalizationMethod Algorithm="{EXCLUSIVE}"/>'
        f"<x:EncapsulatedTimeStamp>{encoded(local_token(provider, data))}"
        f"</x:EncapsulatedTimeStamp></x:{kind}>"
    )


def with_unsigned(xml, added):
    """After the unsigned properties of the XML's last signature."""
    closing = "</x:UnsignedSignatureProperties></x:UnsignedProperties>"
    text = xml.decode()
    if closing not in text:
        opening = "<x:UnsignedProperties><x:UnsignedSignatureProperties>"
        head, mark, tail = text.rpartition("</x:QualifyingProperties>")
        text = head + opening + closing + mark + tail
    head, mark, tail = text.rpartition(closing)
    return (head + added + mark + tail).encode()


def stamped(xml, provider):
    value = exclusive(element(xml, "S-value"))
    return with_unsigned(xml, stamp_property("SignatureTimeStamp", provider, value))


def token_over(provider, draft):
    return provider.token(time_stamp_query("sha256", draft.imprint("sha256"), 1))


def archived(xml, provider, items=()):
    draft = ArchiveStampDraft(xml, 0, items)
    return draft.complete(token_over(provider, draft), [])


def countersigned(xml, signer):
    place = with_unsigned(xml, f"<x:CounterSignature>{HERE}</x:CounterSignature>")
    return sign_xml(place, signer, reference("#S-value", transform(EXCLUSIVE)), name="C")


def pdf_with(xml, name="invoice.xml", base=None, **saving):
    with pikepdf.open(io.BytesIO(base or blank_pdf("Invoice"))) as pdf:
        pdf.attachments[name] = pikepdf.AttachedFileSpec(pdf, xml, mime_type="text/xml")
        pdf.Root.AF = [pdf.attachments[name].obj]
        return _saved(pdf, **saving)


def pdf_with_form(xml):
    """In packets, none of which is well-formed on its own."""
    cut = xml.index(b"<xfa:datasets")
    with pikepdf.open(io.BytesIO(blank_pdf("Form"))) as pdf:
        packets = ["preamble", pdf.make_stream(xml[:cut]), "datasets", pdf.make_stream(xml[cut:])]
        pdf.Root.AcroForm = pikepdf.Dictionary(Fields=[], XFA=packets)
        return _saved(pdf)


def _saved(pdf, **saving):
    output = io.BytesIO()
    pdf.save(output, **saving)
    return output.getvalue()


def attachment(pdf, name="invoice.xml"):
    """Its data and its object number."""
    with pikepdf.open(pdf if isinstance(pdf, Path) else io.BytesIO(pdf)) as opened:
        file = opened.attachments[name].get_file()
        return file.read_bytes(), file.obj.objgen[0]


def with_attachment_replaced(pdf, xml):
    def change(writer):
        writer.objects[0, attachment(pdf)[1]] = generic.StreamObject(stream_data=xml)

    return updated(pdf, change)


def with_decoy(pdf, xml, old_name):
    """Viewers now list `xml` as the invoice. The old file stays, but only in /AF."""

    def change(writer):
        old = writer.root["/AF"][0]
        old["/F"] = old["/UF"] = generic.TextStringObject(old_name)
        writer.update_container(old)
        name, file = generic.TextStringObject("invoice.xml"), generic.StreamObject(stream_data=xml)
        new = _dictionary(F=name, EF=_dictionary(F=writer.add_object(file)))
        listing = _dictionary(Names=generic.ArrayObject([name, new]))
        writer.root["/Names"] = _dictionary(EmbeddedFiles=listing)
        writer.update_root()

    return updated(pdf, change)


def _dictionary(**entries):
    return generic.DictionaryObject({generic.NameObject(f"/{k}"): v for k, v in entries.items()})


def without_attachments(pdf):
    def change(writer):
        del writer.root["/Names"], writer.root["/AF"]
        writer.update_root()

    return updated(pdf, change)
