"""Signed PDFs to practise on. pyHanko lays them out, so they are another program's work."""

import io
from collections.abc import Callable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal

import pikepdf
from asn1crypto import crl, ocsp, x509
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.sign import fields
from pyhanko.sign.signers.cms_embedder import PdfCMSEmbedder, SigIOSetup, SigMDPSetup, SigObjSetup
from pyhanko.sign.signers.pdf_byterange import DocumentTimestamp, PdfSignedData, SignatureObject
from pyhanko.sign.validation import DocumentSecurityStore

from preservation.basics import hashing
from preservation.pki.tsa.client import time_stamp_query
from preservation.sandbox import tokens
from preservation.sandbox.certificates import Identity
from preservation.sandbox.provider import Provider
from preservation.sandbox.world import Sandbox

Level = Literal["B-B", "B-T", "B-LT", "B-LTA"]

_ROOM, _ROOM_FOR_ML_DSA = 16 << 10, 64 << 10  # hex digits


def blank_pdf(title: str, filler: bytes = b"", **saving: Any) -> bytes:
    """One page with the title on it. `filler` makes the file larger."""
    with pikepdf.new() as pdf:
        page = pdf.add_blank_page()
        font = pikepdf.Dictionary(
            Type=pikepdf.Name.Font, Subtype=pikepdf.Name.Type1, BaseFont=pikepdf.Name.Helvetica
        )
        page.obj.Resources = pikepdf.Dictionary(Font=pikepdf.Dictionary(F=font))
        text = pikepdf.String(title).unparse()
        page.obj.Contents = pdf.make_stream(b"BT /F 18 Tf 72 720 Td %b Tj ET" % text)
        if filler:
            page.obj.Resources.Properties = pikepdf.Dictionary(Filler=pdf.make_stream(filler))
        output = io.BytesIO()
        pdf.save(output, **saving)
    return output.getvalue()


def sign(
    pdf: bytes,
    signer: Identity,
    stamper: Provider | None = None,
    *,
    attributes: Mapping[str, bytes] | None = None,
    **placement: Any,
) -> bytes:
    """B-B, or B-T with a `stamper`. `placement` goes to `embed`."""

    def signature_stamp(value: bytes) -> dict[str, bytes]:
        return {tokens.SIGNATURE_STAMP: local_token(stamper, value)} if stamper else {}

    def make(data: bytes) -> bytes:
        signed = {**tokens.certificate_reference(signer.der), **(attributes or {})}
        return tokens.signed_data(signer, tokens.DATA, data, signed, signature_stamp, detached=True)

    claimed = signer.certificate.not_valid_before_utc + timedelta(hours=1)
    room = _room_for(signer, stamper.tsa) if stamper else _room_for(signer)
    dictionary = SignatureObject(claimed, fields.SigSeedSubFilter.PADES, bytes_reserved=room)
    return embed(pdf, dictionary, make, **placement)


def add_document_timestamp(pdf: bytes, provider: Provider, hash_name: str = "sha256") -> bytes:
    dictionary = DocumentTimestamp(_room_for(provider.tsa))
    return embed(pdf, dictionary, lambda data: local_token(provider, data, hash_name))


def _room_for(*signers: Identity) -> int:
    return _ROOM_FOR_ML_DSA if any(each.suite.is_ml_dsa for each in signers) else _ROOM


def local_token(provider: Provider, data: bytes, hash_name: str = "sha256") -> bytes:
    """Made without the server, so that samples do not count among the tokens that it has sold."""
    return provider.token(time_stamp_query(hash_name, hashing.digest(hash_name, data), 1))


def embed(
    pdf: bytes,
    dictionary: PdfSignedData,
    make: Callable[[bytes], bytes],
    *,
    field: fields.SigFieldSpec | None = None,
    rules: SigMDPSetup | None = None,
    password: str | None = None,
) -> bytes:
    """A new revision with this dictionary. `make` turns the signed bytes into its /Contents."""
    writer = IncrementalPdfFileWriter(io.BytesIO(pdf), strict=False)
    if password is not None:
        writer.encrypt(password)
    name = field.sig_field_name if field else f"Signature{pdf.count(b'/ByteRange') + 1}"
    steps = PdfCMSEmbedder(field).write_cms(name, writer)
    next(steps)
    steps.send(SigObjSetup(dictionary, rules))
    place, output = steps.send(SigIOSetup("sha256"))
    draft = output.getvalue()
    place.fill_with_cms(
        output, make(draft[: place.reserved_region_start] + draft[place.reserved_region_end :])
    )
    return bytes(output.getvalue())


def add_validation_data(
    pdf: bytes, provider: Provider, *subjects: Identity, crls: bool = False
) -> bytes:
    """The certificates above these, and today's revocation data for all of them."""
    chains = list(dict.fromkeys(each for subject in subjects for each in subject.chain))
    issued = [each for each in chains if each.issuer]
    issuers = dict.fromkeys(each.issuer for each in issued if each.issuer)
    output = io.BytesIO(pdf)
    DocumentSecurityStore.add_dss(
        output,
        None,
        strict=False,
        certs=[x509.Certificate.load(each.der) for each in chains],
        ocsps=[] if crls else [ocsp.OCSPResponse.load(provider.ocsp_for(each)) for each in issued],
        crls=[crl.CertificateList.load(provider.crl(each)) for each in issuers if crls],
    )
    return output.getvalue()


def signed_pdf(
    sandbox: Sandbox, level: Level, title: str, signer: Identity | None = None, filler: bytes = b""
) -> bytes:
    provider = sandbox.provider()
    signer = signer or provider.issue(f"Signer of {title}")
    pdf = sign(blank_pdf(title, filler), signer, None if level == "B-B" else provider)
    if level in ("B-LT", "B-LTA"):
        sandbox.clock.offset += timedelta(seconds=1)  # so that the data is newer than the proof
        pdf = add_validation_data(pdf, provider, signer, provider.tsa)
    return add_document_timestamp(pdf, provider) if level == "B-LTA" else pdf


def write_samples(sandbox: Sandbox) -> Path:
    """One file at each level, and one with two signers. Returns their folder."""
    folder = sandbox.folder / "samples"
    folder.mkdir(exist_ok=True)
    titles: dict[Level, str] = {
        "B-B": "contract",
        "B-T": "invoice",
        "B-LT": "permit",
        "B-LTA": "deed",
    }
    for level, title in titles.items():
        (folder / f"{title}.pdf").write_bytes(signed_pdf(sandbox, level, title))
    provider = sandbox.provider()
    lease = sign(blank_pdf("lease"), provider.issue("Landlord"), provider)
    (folder / "lease.pdf").write_bytes(sign(lease, provider.issue("Tenant")))
    return folder


def write_problem_samples(sandbox: Sandbox) -> None:
    """One file for each of the commonest reasons why a person is needed."""
    folder, provider = sandbox.folder / "problems", sandbox.provider()
    folder.mkdir(exist_ok=True)
    (folder / "letter.pdf").write_bytes(blank_pdf("letter"))

    stranger = provider.issue("Neighbouring Town Root", "root")
    signer = provider.issue("Town Clerk", issuer=stranger)
    (folder / "agreement.pdf").write_bytes(sign(blank_pdf("agreement"), signer, provider))

    order = sign(blank_pdf("Pay 100"), provider.issue("Treasurer"), provider)
    writer = IncrementalPdfFileWriter(io.BytesIO(order), strict=False)
    page, _ = writer.find_page_for_modification(0)
    content = generic.StreamObject(stream_data=b"BT /F 18 Tf 72 720 Td (Pay 900) Tj ET")
    page.get_object()["/Contents"] = writer.add_object(content)
    writer.mark_update(page)
    with (folder / "order.pdf").open("wb") as file:
        writer.write(file)
