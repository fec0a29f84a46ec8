"""Tokens that come without their TSA's certificate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from preservation.evidence.certificates.paths import CertificateIndex
from preservation.evidence.model import Signature, Token


def with_certificates(signature: Signature, *known: CertificateIndex) -> Signature:
    """Verifies its tokens whose TSA's certificate is not in the file, but may be among these.

    This is a step of its own, since what is read from a file depends on its bytes alone.
    """
    verified = partial(verified_token, known=known)
    own = signature.token
    if not any(each and each.unverified for each in (own, *signature.inner_stamps)):
        return signature
    token = own and verified(own)
    return replace(
        signature,
        signed=token.signed if token else signature.signed,
        token=token,
        signature_stamps=tuple(map(verified, signature.signature_stamps)),
        content_stamps=tuple(map(verified, signature.content_stamps)),
        archive_stamps=tuple(map(verified, signature.archive_stamps)),
    )


def verified_token(token: Token, known: Sequence[CertificateIndex]) -> Token:
    if not (token.unverified and token.lacks_certificate):
        return token
    # Its imprint and byte range are right, or that would have been its fault.
    certificates = [each for group in known for each in group]
    return replace(token, signed=token.unverified.verified_with(certificates))
