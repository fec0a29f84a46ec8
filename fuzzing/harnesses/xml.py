"""Canonical XML, which libxml2 judges too, and the XAdES reader. xmlsec1 signs the seeds."""

from collections.abc import Iterator
from contextlib import suppress

from lxml import etree

from fuzzing.harness import Harness, passes
from fuzzing.xml_mutator import mutate_xml
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import read_item
from preservation.formats.xades.augment import ArchiveStampDraft
from preservation.formats.xades.canonical import EXCLUSIVE, INCLUSIVE, Method, Selection, canonical
from preservation.formats.xades.document import read_document
from preservation.formats.xades.tree import parse
from preservation.sandbox.world import Sandbox
from tests.helpers import xml_signing as signing
from tests.helpers.xml_files import enveloping

_ORDER = (
    '<?style a?><!-- b --><o:order xmlns:o="urn:order" xmlns:p="urn:order" xml:lang="da" p:n="&#9;">'
    f'<total xmlns="urn:a" Id="total">1<![CDATA[<&]]><e xmlns=""/>0</total>{signing.HERE}</o:order>'
)


def run(data: bytes) -> bool:
    _compare_with_libxml2(data)
    evidence = read_document(Content.of(data)).evidence
    if not evidence.signatures[0].signed.fault:
        with suppress(UnreadableError):
            ArchiveStampDraft(data, 0, list(evidence.positions)[:1])
    return passes(evidence)


def _compare_with_libxml2(data: bytes) -> None:
    root = parse(data)
    for name in (INCLUSIVE, EXCLUSIVE):
        ours = canonical(Selection(root, is_document=True), Method(name, comments=True))
        with suppress(etree.C14NError):  # it refuses a namespace that is no absolute URI
            theirs = etree.tostring(root.getroottree(), method="c14n", exclusive=name == EXCLUSIVE)
            assert ours == theirs, f"libxml2 writes other bytes for {name}"


def seeds(sandbox: Sandbox) -> Iterator[bytes]:
    provider = sandbox.provider()
    signer = provider.issue("Seller")
    data = provider.root.der, provider.crl(provider.root), provider.ocsp_for(signer)
    stamped = signing.stamped(signing.sign_xml(signing.INVOICE, signer), provider)
    yield signing.archived(stamped, provider, list(map(read_item, data)))
    yield signing.countersigned(signing.sign_xml(signing.FORM, signer), signer)
    yield enveloping(signer)
    yield signing.signed_with("rsa-pss", provider)

    in_manifest = signing.reference("#total", signing.transform(INCLUSIVE))
    manifest = f'<ds:Object><ds:Manifest Id="list">{in_manifest}</ds:Manifest></ds:Object>'
    for reference in (
        signing.reference("", signing.xpath("not(ancestor-or-self::ds:Signature)")),
        signing.reference("", signing.xpath_filter(intersect="id('total')", subtract="//e")),
        signing.reference("#list"),
    ):
        yield signing.sign_xml(_ORDER, signer, reference, objects=manifest)


HARNESS = Harness(seeds, run, mutate_xml)
