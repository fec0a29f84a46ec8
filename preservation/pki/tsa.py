"""Asks one time-stamp authority for one token (RFC 3161), and checks that it answers our request.

Whether the token's signer is trusted and unrevoked is for the caller, with `evidence.check_token`.
"""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field

from asn1crypto import tsp

from preservation.clock import Clock
from preservation.errors import UnreadableError
from preservation.evidence import der
from preservation.evidence.check import SKEW
from preservation.evidence.cms import read_token
from preservation.evidence.encoding import (
    NULL,
    TRUE,
    hash_identifier,
    integer,
    octets,
    oid,
    sequence,
)
from preservation.evidence.findings import Indication
from preservation.evidence.model import Token
from preservation.pki.web import Request, ServiceError, Tls, Web
from preservation.text import instant, printable

MAX_REPLY = 1 << 20

_GRANTED = (b"\x00", b"\x01")  # granted, and grantedWithMods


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
                _REJECTIONS.get(fault.indication) or fault.sentence.partition(";")[0]
            )
        assert token.time is not None
        if token.nonce != nonce:
            raise ServiceError("its token has the wrong nonce, so it does not answer our request")
        if endpoint.policy not in (None, token.policy):
            raise ServiceError(f"its token has the policy {token.policy}, not {endpoint.policy}")
        if not asked_at - SKEW <= token.time <= self._clock.now() + SKEW:
            raise ServiceError(
                f"its token says {instant(token.time)} but our clock says {instant(asked_at)}; "
                "check this machine's clock"
            )
        return Reply(data, token)


_REJECTIONS = {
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
            status, *rest = der.children(answer)
            if der.contents(der.children(status)[0]) in _GRANTED:
                return rest[0]
            info = tsp.PKIStatusInfo.load(status).native
    except UnreadableError as error:
        raise ServiceError(f"{error}; check that the URL is that of an RFC 3161 service") from None
    details = [info["status"], *sorted(info["fail_info"] or ()), *(info["status_string"] or ())]
    why = printable(", ".join(map(str, details))[:200])
    raise ServiceError(f"it refused the request ({why})", served=False)
