"""What trusted lists (ETSI TS 119 612) say about each service, and since when.

The EU lists thousands of services and one pass meets a handful. So a list is kept as an index with
one line for each certificate, and a line is parsed only when someone asks for its key.
"""

import base64
import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Any

from preservation.x509.certificate import Certificate, fingerprint, read_certificate

_KEY_LENGTH = 32

# A trait of a certificate, or "all", "atLeastOne" or "none" followed by further criteria.
Criterion = str | list[Any]


class ServiceKind(StrEnum):
    CA = "a CA for signers"
    TSA = "a time-stamping service"
    RESPONDER = "an OCSP responder"


@dataclass(frozen=True)
class Period:
    """One status of a service. It lasts until the next one starts."""

    start: datetime
    kind: ServiceKind | None  # None if it is no service that we have a use for
    status: str
    accepted: bool
    qualified: bool
    uses: list[str] = field(default_factory=list)  # "signature", "seal", "web"; none means any
    qualifiers: list[tuple[str, Criterion]] = field(default_factory=list)  # 5.5.9.2


@dataclass(frozen=True)
class Service:
    """One certificate of a listed service."""

    country: str
    provider: str
    certificate: Certificate
    periods: list[Period]  # oldest first

    def at(self, moment: datetime) -> Period | None:
        return next((each for each in reversed(self.periods) if each.start <= moment), None)

    @property
    def owner(self) -> str:
        return f"{self.country}/{self.provider}"

    @property
    def is_responder(self) -> bool:
        return any(period.kind is ServiceKind.RESPONDER for period in self.periods)


class Listing:
    """The services of all lists in force."""

    def __init__(self, indexes: Iterable[bytes] = ()) -> None:
        self._lines: dict[bytes, list[bytes]] = {}
        self._parsed: dict[bytes, list[Service]] = {}
        for index in indexes:
            for line in index.splitlines():
                self._lines.setdefault(line[:_KEY_LENGTH], []).append(line)

    def named(self, subject: str) -> list[Service]:
        return self._under(_key("subject", subject))

    def services_of(self, certificate: Certificate) -> list[Service]:
        same_name = self.named(certificate.subject)
        return [each for each in same_name if each.certificate.key_info == certificate.key_info]

    def responders_for(self, issuer: Certificate) -> list[Service]:
        """A listed responder speaks for the CAs of its own provider, and for no others."""
        owners = dict.fromkeys(service.owner for service in self.services_of(issuer))
        return [each for owner in owners for each in self._under(_key("responders", owner))]

    def __iter__(self) -> Iterator[Service]:
        return (service for key in self._lines for service in self._under(key))

    def _under(self, key: bytes) -> list[Service]:
        if key not in self._lines:
            return []
        if key not in self._parsed:
            self._parsed[key] = [_read_line(line) for line in self._lines[key]]
        return self._parsed[key]


def service_id(certificate: Certificate) -> str:
    """A service is its name and key, whichever certificate carries them (5.5.3)."""
    return fingerprint(certificate.subject.encode(errors="replace") + certificate.key_info)


def write_index(services: Iterable[Service]) -> bytes:
    lines = []
    for service in services:
        periods = [asdict(each) | {"start": each.start.isoformat()} for each in service.periods]
        certificate = base64.b64encode(service.certificate.der).decode()
        body = json.dumps([service.country, service.provider, periods, certificate]).encode()
        keys = [_key("subject", service.certificate.subject)]
        if service.is_responder:  # a response need not carry its signer's certificate
            keys.append(_key("responders", service.owner))
        lines += [b"%b %b\n" % (key, body) for key in keys]
    return b"".join(lines)


def _read_line(line: bytes) -> Service:
    country, provider, periods, certificate = json.loads(line[_KEY_LENGTH:])
    for each in periods:
        each["start"] = datetime.fromisoformat(each["start"])
        each["kind"] = each["kind"] and ServiceKind(each["kind"])
    return Service(
        country,
        provider,
        read_certificate(base64.b64decode(certificate)),
        [Period(**each) for each in periods],
    )


def _key(what: str, name: str) -> bytes:
    return fingerprint(f"{what} {name}".encode(errors="replace"))[:_KEY_LENGTH].encode()
