"""Makes the odd files that real archives hold."""

import hashlib
import io
from dataclasses import dataclass, replace
from functools import partial

from asn1crypto import parser
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.crypt import StandardSecurityHandler, StandardSecuritySettingsRevision
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.pdf_utils.writer import copy_into_new_writer
from pyhanko.sign.signers.pdf_byterange import SignatureObject

from preservation.sandbox import tokens
from preservation.sandbox.samples import embed
from preservation.sandbox.tokens import attribute_set
from preservation.x509 import der
from preservation.x509.encoding import integer, octets, oid, sequence, set_of, tagged
from tests.helpers.raw_pdf import contract


def pdf_object(source):
    return generic.read_object(io.BytesIO(source + b"\n"), generic.Reference(0, 0))


def sign_with(pdf, make, sub_filter="ETSI.CAdES.detached", entries=b"", **placement):
    """`make` turns the signed bytes into /Contents; `entries` go into the signature dictionary."""
    dictionary = SignatureObject(bytes_reserved=40_000)
    dictionary.update(pdf_object(b"<</SubFilter /%b %b>>" % (sub_filter.encode(), entries)))
    return embed(pdf, dictionary, make, **placement)


def updated(pdf, change):
    """An incremental update, in which `change` works on pyHanko's writer."""
    writer = IncrementalPdfFileWriter(io.BytesIO(pdf), strict=False)
    change(writer)
    output = io.BytesIO()
    writer.write(output)
    return output.getvalue()


def first_page(writer):
    reference = writer.find_page_for_modification(0)[0]
    writer.mark_update(reference)
    return reference.get_object()


def stream(writer, data):
    return writer.add_object(generic.StreamObject(stream_data=data))


def raw_cms(signer, data, hashes, algorithm, sign, *, bag=b"", reorder=list, content=None):
    """A detached CMS with any algorithm. `hashes` is a hashlib name and its OID."""
    name, hash_oid = hashes
    attributes = attribute_set(
        {
            "1.2.840.113549.1.9.3": oid(tokens.DATA),
            "1.2.840.113549.1.9.4": octets(hashlib.new(name, data).digest()),
            **tokens.certificate_reference(signer.der),
        }
    )
    signed = parser.emit(0, 1, 17, b"".join(reorder(der.children(attributes))))
    info = sequence(
        integer(1),
        sequence(signer.certificate.issuer.public_bytes(), integer(signer.serial)),
        sequence(oid(hash_oid)),
        b"\xa0" + signed[1:],
        sequence(oid(algorithm)),
        octets(sign(signed)),
    )
    certificates = tagged(0, b"".join(each.der for each in signer.chain) + bag)
    encapsulated = sequence(oid(tokens.DATA), b"" if content is None else tagged(0, content))
    body = sequence(integer(1), set_of(), encapsulated, certificates, set_of(info))
    return sequence(oid("1.2.840.113549.1.7.2"), tagged(0, body))


def rsa_cms_naming(digest_oid, signer):
    """Makes a CMS whose `digestAlgorithm` is that, whatever hash the signer uses."""
    hashes, sign = (signer.suite.hash, digest_oid), partial(tokens.raw_signature, signer)
    return lambda data: raw_cms(signer, data, hashes, "1.2.840.113549.1.1.1", sign)


def signed_structure(body, signer, algorithm):
    value = tokens.raw_signature(signer, body)
    return sequence(body, algorithm, parser.emit(0, 0, 3, b"\0" + value))


def resigned(root, suite):
    """The root's certificate under ECDSA with SHA-1, which `cryptography` no longer issues."""
    algorithm = sequence(oid("1.2.840.10045.4.1"))
    version, serial, _, *rest = der.children(der.children(root.der)[0])
    return signed_structure(
        sequence(version, serial, algorithm, *rest), replace(root, suite=suite), algorithm
    )


@dataclass
class PermissionBits:
    """pyHanko's own would set the reserved bits as the standard says."""

    value: int

    def as_sint32(self):
        return self.value

    def as_uint32(self):
        return self.value & 0xFFFFFFFF

    def __and__(self, flag):
        return flag  # or pyHanko would want to write a PDF MAC


def with_permissions(bits, revision, password=""):
    writer = copy_into_new_writer(PdfFileReader(io.BytesIO(contract())))
    handler = StandardSecurityHandler.build_from_pw_legacy(
        StandardSecuritySettingsRevision(revision),
        writer.document_id[0],
        "owner",
        password,
        use_aes128=revision == 4,
        perms=PermissionBits(bits),
    )
    writer._assign_security_handler(handler)
    writer.write(output := io.BytesIO())
    assert b"/P %d" % bits in output.getvalue()
    return output.getvalue()
