"""CMS signatures and time-stamp tokens over one fixed message. Each input is read as both."""

from collections.abc import Iterator
from datetime import timedelta

from fuzzing.der_mutator import mutate_der
from fuzzing.harness import Harness, passes
from preservation.basics.content import Content
from preservation.evidence.model import Evidence, Kind, Signature
from preservation.formats import cms
from preservation.sandbox import tokens
from preservation.sandbox.certificates import Identity, Suite
from preservation.sandbox.provider import Provider
from preservation.sandbox.samples import local_token
from preservation.sandbox.world import Sandbox
from preservation.x509.encoding import sequence, tagged

_DATA = b"Pay 100"
_CONTENT_STAMP = "1.2.840.113549.1.9.16.2.20"
_CERTIFICATE_VALUES = "1.2.840.113549.1.9.16.2.23"
_REVOCATION_VALUES = "1.2.840.113549.1.9.16.2.24"
_ADOBE_REVOCATION = "1.2.840.113583.1.1.8"


def run(data: bytes) -> bool:
    digester, size = Content.of(_DATA).imprint, len(_DATA)
    read, token = cms.read_signature(data, digester, (), cades=True), cms.read_token(data, digester)
    signature = Signature(
        Kind.SIGNATURE,
        "Signature",
        "ETSI.CAdES.detached",
        size,
        read.signed,
        signature_stamps=read.signature_stamps,
        content_stamps=read.content_stamps,
        attribute_certificates=read.attribute_certificates,
        traits=read.traits,
    )
    stamp = Signature(Kind.DOCUMENT_TIMESTAMP, "Stamp", "ETSI.RFC3161", size, token.signed, token)
    verdicts = [
        passes(Evidence(size, (each,), dict.fromkeys(each.validation_data, size)))
        for each in (signature, stamp)
    ]
    return any(verdicts)


def seeds(sandbox: Sandbox) -> Iterator[bytes]:
    provider = sandbox.provider()
    yield local_token(provider, _DATA)
    for suite in (Suite(), Suite("rsa2048"), Suite("rsa2048", "sha384", pss=True)):
        signer = provider.issue("Ann", suite=suite)
        yield tokens.signed_data(signer, tokens.DATA, _DATA, {})
    signer = provider.issue("Bo")
    content_stamp = local_token(provider, _DATA)
    sandbox.advance(timedelta(seconds=1))
    yield _with_all_attributes(signer, provider, content_stamp)


def _with_all_attributes(signer: Identity, provider: Provider, content_stamp: bytes) -> bytes:
    def unsigned(value: bytes) -> dict[str, bytes]:
        return {
            tokens.SIGNATURE_STAMP: local_token(provider, value),
            _CERTIFICATE_VALUES: sequence(provider.root.der),
            _REVOCATION_VALUES: sequence(tagged(0, sequence(*crls))),
        }

    crls = provider.crl(provider.ca), provider.crl(provider.root)
    signed = {
        **tokens.certificate_reference(signer.der),
        _CONTENT_STAMP: content_stamp,
        _ADOBE_REVOCATION: sequence(tagged(1, sequence(provider.ocsp_for(signer)))),
    }
    return tokens.signed_data(signer, tokens.DATA, _DATA, signed, unsigned, detached=True)


HARNESS = Harness(seeds, run, mutate_der)
