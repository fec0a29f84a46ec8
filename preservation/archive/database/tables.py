"""The tables. A change here needs a new migration; a test holds the two equal."""

from datetime import UTC, date, datetime
from enum import StrEnum, auto
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    DateTime,
    Dialect,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Text,
    TypeDecorator,
    false,
    text,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column


class UtcDateTime(TypeDecorator[datetime]):
    """Stored without a zone, so that the database's own zone never comes into it."""

    impl = DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


class Base(DeclarativeBase):
    metadata = MetaData(
        naming_convention={
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "pk": "pk_%(table_name)s",
        }
    )
    type_annotation_map = {  # noqa: RUF012
        datetime: UtcDateTime,
        str: Text,
        bytes: LargeBinary,
        int: BigInteger().with_variant(Integer, "sqlite"),
        dict[str, Any]: JSON,
        list[str]: JSON,
    }


_WARNED = text("warnings IS NOT NULL")


def _index_where_set(first: str, *others: str) -> Index:
    is_set = text(f"{first} IS NOT NULL")
    name = f"ix_documents_{first}"
    return Index(name, first, *others, sqlite_where=is_set, postgresql_where=is_set)


class Document(Base):
    """One document, with its last judgement. `queries` derives its state at a later time."""

    __tablename__ = "documents"
    __table_args__ = (
        Index(None, "next_attempt_at", "deadline"),
        Index(None, "state", "protected_until", "due_at", "verdict"),
        Index(None, "needs_copy", "id"),
        Index(None, "name", "id"),
        # A search by name then reads no rows. PostgreSQL limits an entry's size, so it has none.
        Index(None, "name", "id", "folded_names", postgresql_where=text("false")),
        Index("ix_documents_warned", "id", sqlite_where=_WARNED, postgresql_where=_WARNED),
        Index(None, "protected_by"),
        _index_where_set("cause", "acknowledged_cause", "rescue_by"),
        _index_where_set("untrusted", "deadline"),
        _index_where_set("acknowledged_cause", "cause"),
    )

    id: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str]
    added_at: Mapped[datetime]
    revisions: Mapped[int]
    size: Mapped[int]

    reference: Mapped[str | None] = mapped_column(index=True)
    tags: Mapped[str | None]  # as ",one,two,"
    retain_until: Mapped[date | None] = mapped_column(index=True)
    hold: Mapped[str | None]
    acknowledged_cause: Mapped[str | None]
    acknowledged: Mapped[str | None]  # the reason that was given
    label_version: Mapped[int]
    needs_copy: Mapped[bool]  # the replica lacks something of it

    state: Mapped[str]  # never "due": that follows from due_at
    verdict: Mapped[str]
    sub_indication: Mapped[str | None]
    reason: Mapped[str]
    level: Mapped[str | None]  # the lowest of its signatures
    signers: Mapped[str | None]
    tsa: Mapped[str | None]  # the certificate's name in the protecting stamp
    stamped_at: Mapped[datetime | None]
    protected_until: Mapped[datetime | None]
    protected_by: Mapped[str | None]  # as a `Protection`
    limited_by: Mapped[str | None]
    deadline: Mapped[datetime | None] = mapped_column(index=True)
    due_at: Mapped[datetime | None]
    rescue_by: Mapped[datetime | None] = mapped_column(index=True)  # a person can save its proof
    remedy: Mapped[str | None]  # and how
    cause: Mapped[str | None]  # why it needs a person, as `Cause.of` reads it
    untrusted: Mapped[str | None]  # its set of `UntrustedCertificate`s
    dependency_set: Mapped[str | None] = mapped_column(index=True)
    judged_at: Mapped[datetime] = mapped_column(index=True)
    warnings: Mapped[str | None]  # one sentence a line
    code_version: Mapped[str] = mapped_column(index=True, server_default="")  # that last saw it

    next_attempt_at: Mapped[datetime]
    failures: Mapped[int] = mapped_column(server_default="0")  # in a row
    problem: Mapped[str | None]  # why the last attempt did not finish its work
    problem_kind: Mapped[str | None] = mapped_column(index=True)  # the same, as a `ProblemKind`
    checked_at: Mapped[datetime] = mapped_column(index=True)  # when its bytes were last read

    other_names: Mapped[str | None]  # one a line
    other_references: Mapped[str | None]  # one a line
    # For searching. Each is None if the column that it stands for will do.
    folded_names: Mapped[str | None]
    folded_reference: Mapped[str | None]
    folded_signers: Mapped[str | None]

    previous_version: Mapped[str | None] = mapped_column(index=True)  # the id of what it extends
    proper_end: Mapped[int | None]  # see `formats/prefixes.py`; of the file as received
    flawed_at: Mapped[int | None]  # see `last_flaw`


class OtherName(Base):
    """A further name under which a document's bytes have arrived."""

    __tablename__ = "other_names"

    document_id: Mapped[str] = mapped_column(primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)  # from 1; it stays when another name goes
    name: Mapped[str] = mapped_column(index=True)


class OtherReference(Base):
    """A further reference under which a document's bytes have arrived."""

    __tablename__ = "other_references"

    document_id: Mapped[str] = mapped_column(primary_key=True)
    reference: Mapped[str] = mapped_column(primary_key=True, index=True)


class SearchText(Base):
    """The words that a search looks for, as `archive/documents/search.py` copies them."""

    __tablename__ = "search_texts"
    __table_args__ = ({"sqlite_with_rowid": False},)

    document_id: Mapped[str] = mapped_column(
        ForeignKey("documents.id", ondelete="CASCADE"), primary_key=True
    )
    name: Mapped[str]
    signer: Mapped[str | None]
    reference: Mapped[str | None]
    tag: Mapped[str | None]


class Prefix(Base):
    """A start of a file as it was received, which may be all of an earlier version."""

    __tablename__ = "prefixes"

    document_id: Mapped[str] = mapped_column(primary_key=True)
    size: Mapped[int] = mapped_column(primary_key=True)
    sha256: Mapped[str] = mapped_column(index=True)


class Revision(Base):
    __tablename__ = "revisions"

    document_id: Mapped[str] = mapped_column(ForeignKey("documents.id"), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    created_at: Mapped[datetime]
    reason: Mapped[str]
    size: Mapped[int]  # of the whole document at this revision, as is sha256
    sha256: Mapped[str] = mapped_column(index=True)
    part_sha256: Mapped[str]
    tsa: Mapped[str | None]
    tsa_certificate: Mapped[str | None]
    token_serial: Mapped[str | None]
    token_time: Mapped[datetime | None] = mapped_column(index=True)
    token_hash: Mapped[str | None]
    token_algorithm: Mapped[str | None]
    validation_data: Mapped[list[str]]
    policy_version: Mapped[int]
    deadline_before: Mapped[datetime | None]
    deadline_after: Mapped[datetime | None]


class DependencyKind(StrEnum):
    ALGORITHM = auto()
    CERTIFICATE = auto()  # of a TSA, or of a CA above one
    DELEGATE = auto()  # that signs revocation data for such a CA; stored for the watch, not watched
    ANCHOR = auto()
    SERVICE = auto()  # that a trusted list has, or might come to have
    TSA = auto()  # by name, of any time-stamp, whether that counts or not
    PROVIDER = auto()  # whose document time-stamp would protect the file by itself
    TREE = auto()  # with a record's newest token; limiting if only its renewal is left to do


TSA_KEY = "tsa "  # and then its name


class Dependency(Base):
    """A certificate or algorithm that documents rest on.

    Most documents rest on the same few, so they share one set of rows.
    """

    __tablename__ = "dependencies"

    dependency_set: Mapped[str] = mapped_column(primary_key=True)
    kind: Mapped[str] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(primary_key=True, index=True)
    limits_protection: Mapped[bool]  # no later stamp covers its use, so its end is the document's


class WatchedCertificate(Base):
    """A certificate of a TSA, or of its CA, that some document rests on."""

    __tablename__ = "watched_certificates"

    fingerprint: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str]
    not_after: Mapped[datetime]
    der: Mapped[bytes]
    issuer_der: Mapped[bytes]
    checked_at: Mapped[datetime | None]
    silent_since: Mapped[datetime | None]  # no current answer could be had from then on
    revoked_at: Mapped[datetime | None]
    revocation: Mapped[bytes | None]  # the CRL or OCSP response that says so


class UntrustedCertificate(Base):
    """The top of a chain that reaches no anchor. Documents with the same tops share a set."""

    __tablename__ = "untrusted_certificates"

    set_id: Mapped[str] = mapped_column(primary_key=True)
    fingerprint: Mapped[str] = mapped_column(primary_key=True, index=True)
    purpose: Mapped[str] = mapped_column(primary_key=True)
    is_needed: Mapped[bool]  # trusting it is a step towards saving a proof
    is_root: Mapped[bool]
    name: Mapped[str]
    der: Mapped[bytes]


class Event(Base):
    """One entry of the ledger. It holds no personal data, since it can never be changed."""

    __tablename__ = "events"
    __table_args__ = (Index(None, "kind", "outcome", "at"),)

    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    at: Mapped[datetime] = mapped_column(index=True)
    actor: Mapped[str]
    kind: Mapped[str]
    outcome: Mapped[str]
    document_id: Mapped[str | None] = mapped_column(index=True)
    detail: Mapped[dict[str, Any]]
    note_digest: Mapped[str | None]
    hash: Mapped[str]


class EventNote(Base):
    """An event in words, which may name people. It goes when its document is deleted."""

    __tablename__ = "event_notes"

    event_id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    salt: Mapped[str]
    note: Mapped[str]


class Seal(Base):
    """A segment of the ledger that is in the store, and its time-stamp once it has one."""

    __tablename__ = "seals"

    number: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    last_event: Mapped[int]
    written_at: Mapped[datetime]
    sealed_at: Mapped[datetime | None]
    tsa: Mapped[str | None]
    protected_until: Mapped[datetime | None]
    due_at: Mapped[datetime | None]


class Tree(Base):
    """A hash tree in the store. One over revisions starts a chain, which later trees renew."""

    __tablename__ = "trees"

    number: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    sha256: Mapped[str]  # of its file
    hash: Mapped[str]
    is_renewal: Mapped[bool]
    stamped_at: Mapped[datetime]
    checked_at: Mapped[datetime]  # when its bytes were last read
    is_damaged: Mapped[bool] = mapped_column(index=True)  # or missing

    # Of its chain, as it was last judged:
    judged_at: Mapped[datetime | None]
    head: Mapped[int | None]  # the last tree of its best branch
    state: Mapped[str | None]  # as a `ChainState`
    provider: Mapped[str | None]  # on which it rests, if that is only one
    deadline: Mapped[datetime | None]  # a renewal tree has its own token's, in case it is lost
    due_at: Mapped[datetime | None]
    dependency_set: Mapped[str | None]


class Leaf(Base):
    """It outlives a deleted document, as its line in the tree's file does."""

    __tablename__ = "leaves"

    tree: Mapped[int] = mapped_column(primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    subject: Mapped[str] = mapped_column(index=True)  # a revision's SHA-256, or a tree's number
    follows: Mapped[str]


class WaitingLeaf(Base):
    """A revision, hashed and ready for the next tree."""

    __tablename__ = "waiting_leaves"

    document_id: Mapped[str] = mapped_column(primary_key=True)
    subject: Mapped[str] = mapped_column(primary_key=True)
    follows: Mapped[str] = mapped_column(primary_key=True)
    hash: Mapped[str]
    digest: Mapped[bytes]
    since: Mapped[datetime]
    needed_by: Mapped[datetime | None]
    is_awaited: Mapped[bool]  # the document's state hangs on it


class Facts(Base):
    """What was read from a document's bytes, so that its next renewal need not read it all again."""

    __tablename__ = "facts"

    document_id: Mapped[str] = mapped_column(primary_key=True)
    data: Mapped[bytes]


class Export(Base):
    """Where `export --all` has put a document."""

    __tablename__ = "exports"

    document_id: Mapped[str] = mapped_column(primary_key=True)
    folder: Mapped[str] = mapped_column(primary_key=True)
    # 0 for its name, or else that of an `OtherName`.
    name_number: Mapped[int] = mapped_column(primary_key=True, server_default="0")
    path: Mapped[str]
    revisions: Mapped[int]
    # The document's at that time, if it needed its evidence records.
    dependency_set: Mapped[str | None]
    records: Mapped[list[str] | None]  # their paths
    gave_way: Mapped[bool] = mapped_column(server_default=false())  # to another version


class InboxFile(Base):
    """A file in an inbox that has been dealt with."""

    __tablename__ = "inbox_files"

    path_hash: Mapped[str] = mapped_column(primary_key=True)
    state: Mapped[str]


class ApiToken(Base):
    __tablename__ = "api_tokens"

    name: Mapped[str] = mapped_column(primary_key=True)
    role: Mapped[str]
    sha256: Mapped[str] = mapped_column(index=True)
    created_at: Mapped[datetime]
    revoked_at: Mapped[datetime | None]


class PolicyVersion(Base):
    __tablename__ = "policies"

    version: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    name: Mapped[str]
    issued: Mapped[datetime]
    next_update: Mapped[datetime | None]
    loaded_at: Mapped[datetime]
    source: Mapped[bytes]


class TsaState(Base):
    """What all workers must know about one TSA, across restarts."""

    __tablename__ = "tsas"

    name: Mapped[str] = mapped_column(primary_key=True)
    last_token: Mapped[bytes | None]  # tells what the next one will be worth, and how large
    changed_at: Mapped[datetime | None]  # when it last showed a new certificate
    probed_on: Mapped[str | None]
    probing_until: Mapped[datetime | None]  # while a probe is under way
    failures: Mapped[int] = mapped_column(server_default="0")  # in a row
    pauses: Mapped[int] = mapped_column(server_default="0")  # in a row
    paused_until: Mapped[datetime | None]
    problem: Mapped[str | None]
    recent_requests: Mapped[list[str] | None]
    budget_period: Mapped[str | None]
    budget_used: Mapped[int] = mapped_column(server_default="0")


class CacheEntry(Base):
    __tablename__ = "validation_cache"

    key: Mapped[str] = mapped_column(primary_key=True)
    data: Mapped[bytes]
    keep_until: Mapped[datetime] = mapped_column(index=True)


class Property(Base):
    """Small facts about the archive as a whole, such as when a job last ran."""

    __tablename__ = "memos"

    key: Mapped[str] = mapped_column(primary_key=True)
    value: Mapped[str]
