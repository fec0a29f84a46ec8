"""Checks an XML signature's digests and value, and finds the certificate that made it."""

from collections.abc import Sequence
from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature

from preservation.basics import hashing
from preservation.basics.errors import UnreadableError
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import Signed
from preservation.formats import cms
from preservation.formats.xades.canonical import Method
from preservation.formats.xades.names import DS, hash_named, mechanism_named
from preservation.formats.xades.references import MissingDataError
from preservation.formats.xades.structure import Structure, countersigned_by
from preservation.formats.xades.tree import (
    AmbiguousError,
    algorithm_of,
    decoded,
    xades_name,
    xades_path,
)
from preservation.formats.xades.values import certificates_in, items_in
from preservation.x509 import crypto, der
from preservation.x509.algorithms import Algorithm
from preservation.x509.certificate import Certificate

# For each certificate hash in the signed properties, the certificate if we have it.
_Named = list[Certificate | None]

_NO_SIGNER = Fault(
    Indication.NO_SIGNING_CERTIFICATE_FOUND,
    "The signer's certificate is not in the file; ask for a complete copy.",
)


def fault_for(error: UnreadableError) -> Fault | None:
    if isinstance(error, AmbiguousError):
        sentence = f"{error}, so what is signed is uncertain; get a sound copy."
        return Fault(Indication.FORMAT_FAILURE, sentence)
    if isinstance(error, MissingDataError):
        sentence = f"{error}; keep that data, and check the two with the software that signed it."
        return Fault(Indication.SIGNED_DATA_NOT_FOUND, sentence)
    return cms.unreadable(error).fault


def check_integrity(structure: Structure, known: Sequence[Certificate]) -> Signed:
    signed = Signed(None, validation_data=tuple(dict.fromkeys(items_in([structure.element]))))
    try:
        certificates = [item for item in signed.validation_data if isinstance(item, Certificate)]
        named = _named_certificates(structure, [*certificates, *known])
        signed = _check_value(structure, named, signed)
        if signed.fault is cms.FORGED:
            return signed
        signed = _check_references(structure, signed)
    except UnreadableError as error:
        return replace(signed, intact=None, fault=fault_for(error))
    return replace(signed, fault=signed.fault or _broken_rule(structure, named, signed.signer))


def _named_certificates(structure: Structure, known_data: list[Certificate]) -> _Named:
    properties = structure.signed_property("SignedSignatureProperties")
    named = []
    for version in ("SigningCertificateV2", "SigningCertificate"):
        for digest in xades_path(properties, version, "Cert", "CertDigest"):
            # XAdES 1.1.1 had these two in its own namespace.
            method, value = digest.find("{*}DigestMethod"), digest.find("{*}DigestValue")
            if method is not None and value is not None:
                name, expected = hash_named(method.get("Algorithm", "")), decoded(value)
                fitting = (
                    each for each in known_data if hashing.digest(name, each.der) == expected
                )
                named.append(next(fitting, None))
    return named


def _check_value(structure: Structure, named: _Named, signed: Signed) -> Signed:
    candidates = [*filter(None, named), *certificates_in(structure.key_info)]
    if not candidates:
        return replace(signed, fault=_NO_SIGNER)
    how = mechanism_named(algorithm_of(structure.signed_info, "SignatureMethod"))
    value, message = decoded(structure.value), structure.signed_bytes()
    if how.scheme == "dsa":  # r and s side by side
        half = len(value) // 2
        value = encode_dss_signature(int.from_bytes(value[:half]), int.from_bytes(value[half:]))
    for signer in dict.fromkeys(candidates):
        with der.reading("The signature value"):
            algorithm = crypto.verify(signer.key_info, how, value, message)
        if algorithm:
            digests = (Algorithm(how.hash),) if how.hash else ()
            return replace(signed, intact=True, signer=signer, algorithm=algorithm, digests=digests)
    if named and named[0] is None:  # the first is the signer's, and the rest are its issuers
        return replace(signed, fault=_NO_SIGNER)
    return replace(signed, intact=False, fault=cms.FORGED, signer=candidates[0])


def _check_references(structure: Structure, signed: Signed) -> Signed:
    """A reference that cannot be followed must not hide one that was altered."""
    doubts: list[UnreadableError] = []
    digests = list(signed.digests)
    for reference in structure.all_references:
        try:
            if not reference.matches():
                return replace(signed, intact=False, fault=cms.ALTERED)
            digests.append(Algorithm(reference.hash_name))
        except UnreadableError as error:
            doubts.append(error)
    signed = replace(signed, digests=tuple(dict.fromkeys(digests)))
    if doubts:
        gravest = max(doubts, key=lambda error: isinstance(error, AmbiguousError))
        return replace(signed, intact=None, fault=fault_for(gravest))
    return signed


def _broken_rule(structure: Structure, named: _Named, signer: Certificate | None) -> Fault | None:
    data = [each for each in structure.data_references if each.target not in structure.key_info]
    if not any(each.octets(Method()) for each in data):
        sentence = "The signature covers no data; ask for a new signature."
        return Fault(Indication.SIG_CONSTRAINTS_FAILURE, sentence)
    if not _signs_its_parent(structure):
        sentence = (
            "The countersignature does not sign the value of the signature that holds it; "
            "get a sound copy."
        )
        return Fault(Indication.SIG_CONSTRAINTS_FAILURE, sentence)
    # Properties that were moved out of their place must not make it pass as plain XMLDSig.
    targets = [xades_name(each.target) for each in data if each.target is not None]
    if not structure.qualifying and "SignedProperties" not in targets:
        return None  # plain XMLDSig promises no more
    if not structure.signed_properties:
        sentence = "The signature does not cover its own signed properties; get a sound copy."
        return Fault(Indication.SIG_CONSTRAINTS_FAILURE, sentence)
    # EN 319 142-2, 6.2.2.4.1: the certificate is named in a signed property, or is itself signed.
    if signer in named or (not named and all(map(structure.signs_all_of, structure.key_info))):
        return None
    sentence = "The signature does not name the certificate that comes with it; get a sound copy."
    return Fault(Indication.NO_SIGNING_CERTIFICATE_FOUND, sentence)


def _signs_its_parent(structure: Structure) -> bool:
    """EN 319 132-1, 5.2.7.2. Anyone can paste a signature into the unsigned `CounterSignature`."""
    parent = countersigned_by(structure.element)
    if parent is None:
        return True
    value = {part for each in parent.findall(DS + "SignatureValue") for part in each.iter("*")}
    return bool(value) and any(value <= each.signed_elements for each in structure.all_references)
