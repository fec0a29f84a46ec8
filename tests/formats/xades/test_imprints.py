"""The bytes under the time-stamps that we add, as Java works them out and OpenSSL checks them."""

import base64
from pathlib import Path

from lxml import etree

import tests.helpers
from tests.helpers import xml_signing as x
from tests.helpers.judges import openssl_accepts, run
from tests.helpers.xml_files import augmenting, enveloping
from tests.helpers.xml_signing import EXCLUSIVE, INCLUSIVE, INVOICE, reference, sign_xml

PROGRAM = Path(tests.helpers.__file__).with_name("XmlImprints.java")
SANTUARIO = "java.xml.crypto/com.sun.org.apache.xml.internal.security"
OPENED = [f"--add-exports={SANTUARIO}{each}=ALL-UNNAMED" for each in ("", ".c14n", ".signature")]


def test_java_finds_the_same_bytes_under_our_stamps(office, signer, need):
    need("java", "javac", "openssl")

    def signed(on_root, document=INVOICE):
        document = document.replace("<invoice ", f'<invoice xmlns:idle="urn:idle" {on_root} ')
        return sign_xml(document, signer, reference("#total") + reference("", x.ENVELOPED))

    in_a_part = INVOICE.replace("<total", '<part xml:lang="en"><total')
    in_a_part = in_a_part.replace("</total>", "</total></part>")
    under_two = INVOICE.replace(x.HERE, f'<part xml:lang="en">{x.HERE}</part>')
    under_two = under_two.replace("<invoice ", '<invoice xml:lang="da" ')
    cases = {
        "plain": (signed(""), EXCLUSIVE),
        "enveloping": (enveloping(signer), EXCLUSIVE),
        "not inherited": (signed("", INVOICE.replace("<total", '<total xml:lang="da"')), EXCLUSIVE),
        "lang": (signed('xml:lang="da"'), INCLUSIVE),
        "space": (signed('xml:space="preserve"'), INCLUSIVE),
        "base": (signed('xml:base="invoices/"'), INCLUSIVE),
        "id": (signed('xml:id="root"'), INCLUSIVE),
        "only the data inherits": (signed("", in_a_part), INCLUSIVE),
        "two languages": (sign_xml(under_two, signer), EXCLUSIVE),
    }
    with augmenting(office) as augment:
        files = {name: office.write(name, augment(xml)) for name, (xml, _) in cases.items()}
    result = run("java", *OPENED, PROGRAM, *files.values())
    assert result.returncode == 0, result.stderr
    for name, file in files.items():
        assert x.xmlsec_accepts(file.read_bytes(), signer), name
        for kind in ("SignatureTimeStamp", "ArchiveTimeStamp"):
            method, token = etree.parse(file).find(f".//{{*}}{kind}")
            assert method.get("Algorithm") == cases[name][1], name
            stamp = base64.b64decode(token.text), Path(f"{file}.{kind}").read_bytes()
            assert openssl_accepts(*stamp, office.sandbox.anchors, office.place), (name, kind)
