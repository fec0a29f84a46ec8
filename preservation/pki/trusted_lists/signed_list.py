"""Checks the signature of one trusted list, and reads what was signed (ETSI TS 119 612).

pyHanko does both. Its public functions give no sequence number and check a national list by the
wall clock, so we call the two beneath them. No other module uses a private part of pyHanko.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from asn1crypto import x509
from lxml import etree
from pyhanko.sign.validation.errors import SignatureValidationError
from pyhanko.sign.validation.qualified import eutl_parse

from preservation.basics.errors import UnreadableError
from preservation.text import in_utc, printable
from preservation.x509 import der
from preservation.x509.certificate import Certificate, read_certificate

_ROOT = "{http://uri.etsi.org/02231/v2#}TrustServiceStatusList"


@dataclass(frozen=True)
class Heading:
    country: str
    sequence: int
    issued: datetime
    next_update: datetime | None  # None in a list that is closed
    is_list_of_lists: bool


@dataclass(frozen=True)
class Pointer:
    """Where a list is published, and who may sign it."""

    country: str
    url: str
    signers: list[Certificate]
    is_list_of_lists: bool


@dataclass(frozen=True)
class SignedList:
    """`source` is as it was received; all else comes from the part that the signature covers."""

    source: bytes
    heading: Heading
    signed: str

    def pointers(self) -> list[Pointer]:
        with der.reading("It"):
            return [
                Pointer(
                    printable(each.territory.strip().upper()),
                    each.location_uri.strip(),
                    _readable(each.tlso_certs),
                    eutl_parse.LOTL_RULE in each.scheme_rules,
                )
                for each in eutl_parse.parse_lotl_unsafe(self.signed).references
            ]

    def providers(self) -> Sequence[Any]:
        with der.reading("It"):
            providers = eutl_parse._raw_tl_parse(self.signed).trust_service_provider_list
            return providers.trust_service_provider if providers else ()


def shipped_signers() -> list[Certificate]:
    with der.reading("The signers that pyHanko ships"):
        return _readable(eutl_parse.latest_known_lotl_tlso_certs())


def looks_like_list(source: bytes) -> bool:
    """True of a list that is cut short, too."""
    return b"TrustServiceStatusList" in source[:4096]


def heading_of(source: bytes) -> Heading:
    """What a list says of itself, signed or not."""
    with der.reading("It"):
        root = etree.fromstring(source, etree.XMLParser(resolve_entities=False, no_network=True))
        if root.tag != _ROOT or root.getroottree().docinfo.internalDTD is not None:
            raise UnreadableError("It is not a trusted list")

        def field(path: str) -> str:
            return (root.findtext(f"{{*}}SchemeInformation/{{*}}{path}") or "").strip()

        next_update = field("NextUpdate/{*}dateTime")
        return Heading(
            printable(field("SchemeTerritory").upper()),
            int(field("TSLSequenceNumber")),
            in_utc(datetime.fromisoformat(field("ListIssueDateTime"))),
            in_utc(datetime.fromisoformat(next_update)) if next_update else None,
            field("TSLType").endswith("listofthelists"),
        )


def pivot_urls(source: bytes) -> list[str]:
    """Oldest first. They are only hints: each pivot must then verify by itself."""
    with der.reading("It"):
        return eutl_parse.parse_lotl_unsafe(source.decode("utf-8-sig")).pivot_urls[::-1]


def verify(source: bytes, signers: Sequence[Certificate], at: datetime | None = None) -> SignedList:
    """The signer must be valid at that time, or else on the list's own date."""
    heading = heading_of(source)
    with der.reading("It"):
        candidates = [x509.Certificate.load(each.der) for each in signers]
        try:
            signed = eutl_parse._validate_and_extract_tl_data_multiple_certs(
                source.decode("utf-8-sig"), candidates, at or heading.issued
            )
        except SignatureValidationError:
            raise UnreadableError(
                "Its signature does not verify with any valid certificate that may sign it"
            ) from None
    if heading_of(signed.encode()) != heading:  # a signature may cover a list inside another
        raise UnreadableError("It is not the list that was signed")
    return SignedList(source, heading, signed)


def verified_before(source: bytes) -> SignedList:
    """For a list from our own store. Its signature is not checked again."""
    return SignedList(source, heading_of(source), source.decode("utf-8-sig"))


def _readable(certificates: Sequence[x509.Certificate]) -> list[Certificate]:
    """One country's damaged certificate must not cost us all the others."""
    found = []
    for each in certificates:
        try:
            found.append(read_certificate(each.dump()))
        except UnreadableError:
            continue
    return found
