"""Asks one time-stamp authority for one token (RFC 3161), and checks that it answers our request.

Whether the token's signer is trusted and unrevoked is for the caller, with `evidence.check_token`.
"""

import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from preservation.basics.clock import Clock
from preservation.basics.errors import UnreadableError
from preservation.evidence.check import SKEW
from preservation.evidence.findings import Indication
from preservation.evidence.model import Token
from preservation.formats.cms import read_token
from preservation.pki.http.client import Request, ServiceError, Tls, Web
from preservation.pki.tsa.token_profile import nonconformity, require_well_formed
from preservation.text import as_clause, instant, printable
from preservation.x509 import der
from preservation.x509.encoding import NULL, TRUE, hash_identifier, integer, octets, oid, sequence

MAX_REPLY = 1 << 20

# RFC 3161, 2.4.2
_GRANTED = (0, 1)  # granted, and grantedWithMods
_STATUSES = {2: "rejection", 3: "waiting", 4: "revocation warning", 5: "revocation notification"}
_FAILURES = {
    0: "unsupported algorithm",
    2: "request not permitted",
    5: "wrong data format",
    14: "time source not available",
    15: "unsupported policy",
    16: "unsupported extension",
    17: "additional information not available",
    25: "system failure",
}
_BIT_STRING, _SEQUENCE = 0x03, 0x30


@dataclass(frozen=True)
class Endpoint:
    url: str = field(repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    policy: str | None = None
    timeout: float = 30
    tls: Tls = Tls()


@dataclass(frozen=True)
class Reply:
    der: bytes
    token: Token


class TsaClient:
    def __init__(self, endpoint: Endpoint, web: Web, clock: Clock) -> None:
        self._endpoint = endpoint
        self._web = web
        self._clock = clock

    def request(self, hash_name: str, imprint: bytes) -> Reply:
        endpoint, nonce = self._endpoint, secrets.randbits(63) + 1
        asked_at = self._clock.now()
        answer = self._web.fetch(
            Request(
                endpoint.url,
                MAX_REPLY,
                time_stamp_query(hash_name, imprint, nonce, endpoint.policy),
                {"Content-Type": "application/timestamp-query", **endpoint.headers},
                endpoint.timeout,
                named=True,
                tls=endpoint.tls,
            )
        )
        data = _token_in(answer)
        token = read_token(data, lambda name: imprint if name == hash_name else b"")
        if fault := token.signed.fault:
            raise ServiceError(
                _REJECTIONS.get(fault.indication) or as_clause(fault.sentence.partition(";")[0])
            )
        assert token.time is not None and token.signed.signer is not None
        if token.signed.digests[0].hash != hash_name:
            raise ServiceError(_REJECTIONS[Indication.HASH_FAILURE])
        if token.nonce != nonce:
            raise ServiceError("its token has the wrong nonce, so it does not answer our request")
        if endpoint.policy not in (None, token.policy):
            raise ServiceError(f"its token has the policy {token.policy}, not {endpoint.policy}")
        if not asked_at - SKEW <= token.time <= self._clock.now() + SKEW:
            raise ServiceError(
                f"its token says {instant(token.time)} but our clock says {instant(asked_at)}; "
                "check this machine's clock"
            )
        try:
            require_well_formed(data)
            flaw = nonconformity(data, token.signed.signer)
        except UnreadableError:
            flaw = "its token is malformed"
        if flaw:
            raise ServiceError(f"{flaw}, so other validators would refuse it; tell its provider")
        return Reply(data, token)


_REJECTIONS = {
    Indication.GENERIC: "its token is malformed, or uses an algorithm that this version lacks",
    Indication.HASH_FAILURE: "its token has the wrong imprint, or was altered on the way",
    Indication.NO_SIGNING_CERTIFICATE_FOUND: "its token lacks the certificate that it names",
    Indication.SIG_CRYPTO_FAILURE: "its token's signature does not verify",
}


def time_stamp_query(
    hash_name: str, imprint: bytes, nonce: int, policy: str | None = None
) -> bytes:
    parameters = b"" if hash_name.startswith("sha3_") else NULL
    return sequence(
        integer(1),
        sequence(hash_identifier(hash_name, parameters), octets(imprint)),
        oid(policy) if policy else b"",
        integer(nonce),
        TRUE,  # certReq
    )


def _token_in(answer: bytes) -> bytes:
    """The content type is not looked at: TSAs disagree about it, and the bytes tell."""
    if answer.lstrip().startswith(b"<"):
        raise ServiceError(
            "it answered with an HTML page, not a token; check its URL and the proxy", served=False
        )
    try:
        with der.reading("its answer"):
            info, *rest = der.children(answer)
            status, *details = der.children(info)
            if der.integer(status) in _GRANTED:
                return rest[0]
            why = printable(", ".join(_reasons(der.integer(status), details))[:200])
    except UnreadableError:
        raise ServiceError(
            "its answer cannot be read; check that the URL is that of an RFC 3161 service"
        ) from None
    raise ServiceError(f"it refused the request ({why})", served=False)


def _reasons(status: int, details: list[bytes]) -> Iterator[str]:
    """A PKIStatusInfo in words. TSAs use numbers that the RFC does not name, and any encoding."""
    yield _STATUSES.get(status, f"status {status}")
    for detail in sorted(details):  # the failure bits before the TSA's own text
        if detail[0] == _BIT_STRING:
            bits = "".join(f"{byte:08b}" for byte in der.contents(detail)[1:9])
            set_bits = (number for number, bit in enumerate(bits) if bit == "1")
            yield from (_FAILURES.get(number, f"failure {number}") for number in set_bits)
        elif detail[0] == _SEQUENCE:
            yield from (
                der.contents(each).decode(errors="replace") for each in der.children(detail)
            )
