"""The facts in a signed file. They depend on its bytes alone, never on trust, policy or time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum, auto
from typing import Protocol

from preservation.basics.errors import UnreadableError
from preservation.evidence.findings import Fault, Indication
from preservation.x509 import der
from preservation.x509.algorithms import Algorithm
from preservation.x509.certificate import Certificate, read_certificate
from preservation.x509.revocation import RevocationData, read_revocation_data

ValidationItem = Certificate | RevocationData


def read_item(data: bytes) -> ValidationItem:
    """A certificate, CRL or OCSP response that we have kept ourselves."""
    try:
        return read_certificate(data)
    except UnreadableError:
        return read_revocation_data(data)


def read_items(data: bytes | None) -> list[ValidationItem]:
    """Several, one after another."""
    return list(map(read_item, der.split(data or b"")))


@dataclass(frozen=True)
class Signed:
    """What every signature and time-stamp token has, whatever its format."""

    intact: bool | None  # digest and signature value verify; None if that cannot be told
    fault: Fault | None = None
    signer: Certificate | None = None
    algorithm: Algorithm | None = None
    digests: tuple[Algorithm, ...] = ()  # the hashes that tie the signature value to the data
    validation_data: tuple[ValidationItem, ...] = ()  # the certificates and revocation data in it
    vouched: tuple[ValidationItem, ...] = ()  # those that the signature value covers
    warnings: tuple[str, ...] = ()


class Unverified(Protocol):
    def verified_with(self, certificates: Sequence[Certificate]) -> Signed: ...


@dataclass(frozen=True)
class Token:
    """An RFC 3161 time-stamp token. One that cannot be read has no time."""

    signed: Signed
    time: datetime | None = None
    serial: int = 0
    policy: str = ""
    nonce: int | None = None
    unverified: Unverified | None = None  # if the file lacks its certificate
    # Only in XML signatures:
    position: int = 0  # if it was added in a later revision than its signature
    covers: frozenset[ValidationItem] = frozenset()  # the data under an archive time-stamp
    stamps_covered: int = 0  # and how many of the signature's `inner_stamps`, from the first on

    @property
    def lacks_certificate(self) -> bool:
        fault = self.signed.fault
        return fault is not None and fault.indication is Indication.NO_SIGNING_CERTIFICATE_FOUND


class Kind(StrEnum):
    SIGNATURE = auto()
    DOCUMENT_TIMESTAMP = auto()
    XADES = auto()


class XmlPlace(StrEnum):
    """Where an XML signature lies. It stands in the place of a SubFilter."""

    FILE = "EmbeddedFile"
    XFA = "XFA"


class XmlTrait(StrEnum):
    QUALIFIED = auto()  # it has signed XAdES properties, and is not plain XMLDSig
    NESTED = auto()  # in another signature, as a countersignature is
    MANIFEST = auto()  # it signs a list of hashes, which is all that its archive stamps cover
    PARTIAL = auto()  # its XML document has content that it does not sign


@dataclass(frozen=True)
class FieldLock:
    """A FieldMDP rule: these fields are locked, or all but these."""

    names: tuple[str, ...]
    all_but: bool

    def locks(self, name: str) -> bool:
        listed = any(name == each or name.startswith(each + ".") for each in self.names)
        return listed != self.all_but


@dataclass(frozen=True)
class Signature:
    """One entry of a file: a signature, or a document time-stamp (which has a `token`)."""

    kind: Kind
    field_name: str
    sub_filter: str
    end: int
    signed: Signed
    token: Token | None = None
    signature_stamps: tuple[Token, ...] = ()
    content_stamps: tuple[Token, ...] = ()
    attribute_certificates: tuple[Certificate, ...] = ()
    claimed_time: datetime | None = None
    traits: frozenset[str] = frozenset()  # attributes and dictionary keys that decide the level
    certifies: bool = False
    permission: int | None = None  # DocMDP: 1 no changes, 2 forms and signing, 3 annotations too
    locks: tuple[FieldLock, ...] = ()
    # Only in XML signatures, whose `end` is that of the revision that brought them:
    archive_stamps: tuple[Token, ...] = ()  # oldest first
    identity: str = ""  # a hash of its value and of where its data stands, to know it again by
    data_hash: str = ""  # of all that it signs, if it is intact
    vri_key: str = ""  # if it is on an XFA form

    @property
    def position(self) -> int:
        """The least `end` of a document time-stamp over it. XML may share that stamp's revision."""
        return self.end if self.kind is Kind.XADES else self.end + 1

    @property
    def inner_stamps(self) -> tuple[Token, ...]:
        return *self.content_stamps, *self.signature_stamps, *self.archive_stamps

    @property
    def validation_data(self) -> list[ValidationItem]:
        """The validation data in it and in its time-stamps."""
        in_stamps = (item for each in self.inner_stamps for item in each.signed.validation_data)
        return [*self.signed.validation_data, *in_stamps]


class ChangeKind(StrEnum):
    VALIDATION_DATA = auto()
    TIMESTAMP = auto()
    METADATA = auto()
    SIGNATURE = auto()
    HIDDEN_TEXT = auto()  # under a signature's picture
    FORM_VALUE = auto()
    OVERWRITTEN = auto()  # a field that had a value, or was read-only
    RESAVED = auto()  # the same thing in another form
    WINDOW = auto()  # what only steers the viewer's window, such as bookmarks
    ANNOTATION = auto()
    EMPTY_SIGNATURE_FIELD = auto()
    NEW_FIELD = auto()
    FIELD_LOOK = auto()  # hidden, moved, removed or drawn anew
    SMALL_SIZE = auto()  # in a trailer
    PAGES = auto()  # or the encryption, or an earlier signature
    UNCLAIMED = auto()  # by any rule


@dataclass(frozen=True)
class Change:
    kind: ChangeKind
    end: int  # of the revision that made it
    description: str
    field_name: str | None = None


@dataclass(frozen=True)
class EvidenceRecord:
    """An RFC 4998 record. A token is not intact if the hashes do not lead to it from the file."""

    size: int  # of the revision that it proves
    chains: tuple[tuple[Token, ...], ...]  # oldest first; each has one hash
    validation_data: tuple[ValidationItem, ...] = ()  # beside its tokens, and under none of them
    tree: int | None = None  # the number of an archive's tree that has its newest token
    is_inherited: bool = False  # from an earlier version, which another document is or was

    @property
    def end(self) -> int:
        """The `end` that a document time-stamp would need, to cover as much."""
        return self.size + 1

    @property
    def tokens(self) -> list[Token]:
        return [token for chain in self.chains for token in chain]

    @property
    def items(self) -> list[ValidationItem]:
        return [
            *self.validation_data,
            *(item for token in self.tokens for item in token.signed.validation_data),
        ]

    @property
    def fault(self) -> Fault | None:
        """Why nothing in it counts."""
        return next(
            (each.signed.fault for each in self.tokens if each.signed.intact is False), None
        )


@dataclass(frozen=True)
class Evidence:
    """A position is the least `end` that a document time-stamp needs to cover the item."""

    size: int
    signatures: tuple[Signature, ...] = ()  # oldest first
    positions: Mapping[ValidationItem, int] = field(default_factory=dict)
    in_dss: frozenset[ValidationItem] = frozenset()
    dropped_from_dss: frozenset[ValidationItem] = frozenset()  # by a later revision
    changes: tuple[Change, ...] = ()
    usage_rights: tuple[Signature, ...] = ()
    remarks: tuple[str, ...] = ()  # entries that could not be read
    warnings: tuple[str, ...] = ()  # signatures that may be there, and cannot be judged
    attachments: tuple["Attachment", ...] = ()
    fault: Fault | None = None  # of the file as a whole; it goes before any signature's own
    records: tuple[EvidenceRecord, ...] = ()  # no part of the file; of it or of earlier revisions
    # The archive wrote it anew to add validation data, so no earlier revision's record proves it.
    is_rewritten: bool = False

    @property
    def is_signed(self) -> bool:
        return bool(self.signatures or self.attachments)


@dataclass(frozen=True)
class Attachment:
    """A signed PDF inside another. `position` is in the outer file; its evidence has its own."""

    name: str
    position: int
    sha256: str
    evidence: Evidence
