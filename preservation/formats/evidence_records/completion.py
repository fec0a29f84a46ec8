"""Puts a token's validation data into it, before the next token covers it (RFC 4998, 4.2)."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from preservation.evidence.model import ValidationItem
from preservation.formats import cms
from preservation.formats.evidence_records.syntax import Chains
from preservation.x509 import der, encoding
from preservation.x509.certificate import Certificate
from preservation.x509.revocation import Crl, OcspResponse

_REVOCATION_VALUES = "1.2.840.113549.1.9.16.2.24"


def completed_token(token: bytes, items: Iterable[ValidationItem]) -> bytes:
    """In DER, since some validators encode a token anew before they hash it.

    OCSP responses go into an unsigned attribute: OpenSSL refuses a token that has them beside CRLs.
    """
    before = cms.read_stored_token(token).signed
    new = [item for item in dict.fromkeys(items) if item not in before.validation_data]
    with der.reading("The time-stamp token"):
        completed = _with_items(encoding.with_definite_lengths(token), new)
    # A signature over BER does not survive that. Such a token stays as it is.
    is_harmed = before.intact and not cms.read_stored_token(completed).signed.intact
    return token if is_harmed else completed


def as_in_token(item: ValidationItem) -> bytes:
    """The bytes of an item that a completed token holds."""
    return item.basic if isinstance(item, OcspResponse) else item.der


def with_last_token(chains: Chains, token: bytes) -> Chains:
    *earlier, last = chains
    return [*earlier, [*last[:-1], replace(last[-1], token=token)]]


def _with_items(token: bytes, items: Sequence[ValidationItem]) -> bytes:
    content_type, body = der.children(token)
    version, digests, content, *optional, signers = der.children(der.children(body)[0])
    bags = []
    for number, kind in enumerate((Certificate, Crl)):
        added = [item.der for item in items if isinstance(item, kind)]
        if members := sorted({*der.tagged(optional, number), *added}):
            bags.append(encoding.tagged(number, b"".join(members)))
    responses = [item.basic for item in items if isinstance(item, OcspResponse)]
    if responses:
        signers = encoding.set_of(_with_responses(der.children(signers)[0], responses))
    signed_data = encoding.sequence(version, digests, content, *bags, signers)
    return encoding.sequence(content_type, encoding.tagged(0, signed_data))


def _with_responses(signer: bytes, responses: list[bytes]) -> bytes:
    """There may be only one such attribute (RFC 5126, 6.3.4), so an earlier one is extended."""
    members, kind = der.children(signer), encoding.oid(_REVOCATION_VALUES)
    attributes = der.children(members.pop()) if members[-1][0] == 0xA1 else []
    earlier = [each for each in attributes if der.children(each)[0] == kind]
    values = (value for each in earlier for value in der.children(der.children(each)[1]))
    lists = [member for value in values for member in der.children(value)]
    held = [each for listing in der.tagged(lists, 1) for each in der.children(listing)]
    ocsp = encoding.tagged(1, encoding.sequence(*held, *responses))
    value = encoding.sequence(*sorted([*(each for each in lists if each[0] != 0xA1), ocsp]))
    attributes = [each for each in attributes if each not in earlier]
    attributes.append(encoding.sequence(kind, encoding.set_of(value)))
    return encoding.sequence(*members, encoding.tagged(1, b"".join(sorted(attributes))))
