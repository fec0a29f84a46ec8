"""Which documents a list is about."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError
from sqlalchemy import ColumnElement, Connection, bindparam, false, select

from preservation.archive.database.connection import words_from
from preservation.archive.database.tables import (
    TSA_KEY,
    Dependency,
    DependencyKind,
    Document,
    Revision,
    TsaState,
)
from preservation.archive.documents import causes, integrity, names, providers, search, versions
from preservation.archive.documents.queries import (
    DocumentInfo,
    documents_at,
    id_starts_with,
    list_documents,
    may_have_lapsed,
    state_at,
    unindexed,
    verdict_at,
)
from preservation.basics.errors import UsageError
from preservation.basics.lazy import LazyModule
from preservation.evidence.terms import State, Verdict
from preservation.text import folded, in_utc, printable
from preservation.x509.algorithms import CURVES, HASHES, SIGNATURES, Algorithm

cms = LazyModule("preservation.formats.cms")

_FEW = 5000
_SHORTEST_ID = 6  # fewer characters are more likely a word or a number

Moment = Annotated[datetime, AfterValidator(in_utc)]


class Filter(BaseModel):
    """All that are given must hold. Names match in part, whatever their case or Unicode form."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    search: str | None = None  # in the name, reference or signers, or the start of an id
    state: State | None = None
    verdict: Verdict | None = None
    level: str | None = None
    signer: str | None = None
    tsa: str | None = None
    algorithm: str | None = None
    name: str | None = None
    reference: str | None = None
    exact_reference: str | None = None
    tag: str | None = None
    runs_out_before: Moment | None = None
    runs_out_after: Moment | None = None
    added_before: Moment | None = None
    added_after: Moment | None = None
    disposable: bool = False  # past its retention date, and not on hold
    on_hold: bool = False
    warned: bool = False
    one_provider: bool = False  # its proof rests on one time-stamp provider alone
    one_copy: bool = False  # no replica has all its own files
    cause: str | None = None  # that of an item of the to-do list
    chain_top: str | None = None  # the fingerprint of an untrusted certificate, or its start
    acknowledged: bool = False
    limit: int | None = Field(default=None, ge=0, le=10**12)
    offset: int = Field(default=0, ge=0, le=10**12)


def checked_filter(conditions: Mapping[str, Any]) -> Filter:
    try:
        return Filter(**conditions)
    except ValidationError as error:
        problem = error.errors()[0]
        raise UsageError(
            f"The condition `{problem['loc'][0]}` is wrong: {problem['msg']}."
        ) from None


def matching(connection: Connection, wanted: Filter, now: datetime) -> Iterator[DocumentInfo]:
    """By name."""
    conditions = [*_words(connection, wanted), *_dates(wanted, now), *_judgement(wanted, now)]
    if wanted.exact_reference is not None:
        as_stored = printable(unicodedata.normalize("NFC", wanted.exact_reference).strip())
        conditions.append(names.with_reference(as_stored))
    if wanted.algorithm:
        conditions.append(_uses(connection, wanted.algorithm))
    if wanted.one_provider:
        conditions.append(providers.resting_on_one_provider(connection, now))
    if wanted.one_copy:
        conditions.append(unindexed(integrity.UNCOPIED))  # or SQLite would sort all for one page
    if conditions and (few := _few_that_fit(connection, wanted, now, conditions)) is not None:
        conditions.append(Document.id.in_(few))
    query = documents_at(now).where(*conditions).order_by(Document.name, Document.id)
    return list_documents(connection, query.limit(wanted.limit).offset(wanted.offset or None))


def resting_on(
    connection: Connection, dependency_sets: Collection[str], now: datetime
) -> Iterator[DocumentInfo]:
    """By name. There may be more sets than a statement can have parameters."""
    listed: Any = bindparam(
        "dependency_sets", list(dependency_sets), expanding=True, literal_execute=True
    )
    query = documents_at(now).where(Document.dependency_set.in_(listed))
    return list_documents(connection, query.order_by(Document.name, Document.id))


def _few_that_fit(
    connection: Connection, wanted: Filter, now: datetime, conditions: list[ColumnElement[bool]]
) -> Sequence[str] | None:
    """Going by name until a page is full is quick only if many fit. If few do, this finds them first.

    It gives their ids, perhaps with some others, or None if they are many.
    """
    texts = _texts(wanted)
    if texts and (ids := search.ids_if_few(connection, texts, _FEW)) is not None:
        return [*ids, *connection.scalars(select(Document.id).where(_has_id(wanted)))]
    if not wanted.limit or len(conditions) == len(texts):
        return None
    fitting = select(Document.id).where(*_by_index(wanted, now), *conditions)
    ids = words_from(connection, fitting.limit(_FEW + 1))
    return ids if len(ids) <= _FEW else None


def _by_index(wanted: Filter, now: datetime) -> list[ColumnElement[bool]]:
    """These follow from the filter. They let the database use an index: `state` or `needs_copy`."""
    if wanted.one_copy and not wanted.state:
        return [integrity.UNCOPIED]
    any_state = Document.state.in_([each.value for each in State])
    if wanted.state is State.LAPSED or (wanted.state is None and wanted.cause == State.LAPSED):
        return [may_have_lapsed(now)]
    if wanted.state is State.DUE:
        return [Document.state == State.PROTECTED.value, Document.due_at <= now]
    if wanted.state:
        return [Document.state == wanted.state.value]
    return [any_state] if wanted.verdict or wanted.runs_out_before or wanted.runs_out_after else []


def _judgement(wanted: Filter, now: datetime) -> list[ColumnElement[bool]]:
    conditions = []
    if wanted.state:
        conditions.append(state_at(now) == wanted.state.value)
    if wanted.verdict:
        conditions.append(verdict_at(now) == wanted.verdict.value)
    if wanted.level:
        conditions.append(Document.level.in_([wanted.level.upper(), wanted.level.lower()]))
    if wanted.warned:
        conditions.append(Document.warnings.is_not(None))
    if wanted.cause is not None:
        conditions.append(causes.with_cause(wanted.cause, now))
    if wanted.chain_top is not None:
        conditions.append(causes.under_top(wanted.chain_top))
    if wanted.acknowledged:
        conditions.append(causes.ACKNOWLEDGED)
    return conditions


def _texts(wanted: Filter) -> dict[str, str]:
    """By condition, the text that a document must hold, in the form in which it is stored."""
    given = {
        "name": wanted.name,
        "signer": wanted.signer,
        "reference": wanted.reference,
        "search": _search(wanted),
    }
    texts = {key: folded(printable(words)) for key, words in given.items() if words}
    if wanted.tag:
        tag = unicodedata.normalize("NFC", printable(wanted.tag)).strip().lower()
        texts["tag"] = f",{tag},"
    return texts


def _search(wanted: Filter) -> str:
    typed = wanted.search or ""
    return typed.strip() or typed  # pasted text brings spaces with it


def _has_id(wanted: Filter) -> ColumnElement[bool]:
    start = _search(wanted)
    return id_starts_with(Document.id, start) if len(start) >= _SHORTEST_ID else false()


def _words(connection: Connection, wanted: Filter) -> list[ColumnElement[bool]]:
    conditions = []
    for key, text in _texts(wanted).items():
        fits = search.fitting(connection, key, text)
        conditions.append(fits | _has_id(wanted) if key == "search" else fits)
    if wanted.tsa:
        # The column is for documents that were last judged before TSAs were among the dependencies.
        newest = search.containing(connection, Document.tsa, printable(wanted.tsa))
        conditions.append(newest | _stamped_by(connection, printable(wanted.tsa)))
    return conditions


def _stamped_by(connection: Connection, tsa: str) -> ColumnElement[bool]:
    """Anywhere in its evidence. By part of the certificate's name, or by the name in the settings."""
    in_use = select(Dependency.key).where(Dependency.kind == DependencyKind.TSA).distinct()
    words = folded(tsa)
    keys = [key for key in connection.scalars(in_use) if words in folded(key.removeprefix(TSA_KEY))]
    labels = [tsa]
    for label, token in connection.execute(select(TsaState.name, TsaState.last_token)):
        if token and folded(label) == words:
            labels.append(label)
            signer = cms.read_stored_token(token).signed.signer
            keys += [TSA_KEY + signer.name] if signer else []
    dependency_sets = select(Dependency.dependency_set).where(Dependency.key.in_(keys))
    # Its certificate may have had another name when it made a revision.
    made = select(Revision.document_id).where(Revision.tsa.in_(labels))
    if not connection.scalar(made.limit(1)):  # far quicker than asking for each document
        return Document.dependency_set.in_(dependency_sets)
    return (
        Document.dependency_set.in_(dependency_sets)
        | made.where(Revision.document_id == Document.id).exists()
    )


def _dates(wanted: Filter, now: datetime) -> list[ColumnElement[bool]]:
    conditions = []
    for column, before, after in (
        (Document.__table__.c.protected_until, wanted.runs_out_before, wanted.runs_out_after),
        (Document.__table__.c.added_at, wanted.added_before, wanted.added_after),
    ):
        conditions += [column < before] if before else []
        conditions += [column >= after] if after else []
    if wanted.disposable:
        conditions += [Document.retain_until < now.date(), Document.hold.is_(None)]
        conditions.append(~versions.is_kept_by_a_version(now.date()))
    if wanted.on_hold:
        conditions.append(Document.hold.is_not(None))
    return conditions


def _uses(connection: Connection, algorithm: str) -> ColumnElement[bool]:
    """Anywhere in its evidence. "sha256", "SHA-256" and "rsa 2048" are all understood."""

    def squeezed(words: str) -> str:
        return re.sub(r"[^a-z0-9]", "", words.lower())

    known = [*HASHES.values(), *CURVES.values(), *(scheme for scheme, _ in SIGNATURES.values())]
    first_word = re.sub(r"^(rsa|rsapss|dsa|ecdsa)(?:\d|with).*", r"\1", squeezed(algorithm))
    if not any(squeezed(name).startswith(first_word) for name in known):
        raise UsageError(f'"{algorithm}" is no algorithm; see `preservation policy show`.')

    def fits(use: Algorithm) -> bool:
        parts = str(use), use.hash, use.curve
        return any(squeezed(part).startswith(squeezed(algorithm)) for part in parts)

    in_use = select(Dependency.key).where(Dependency.kind == "algorithm").distinct()
    keys = [key for key in connection.scalars(in_use) if fits(Algorithm.from_key(key))]
    return Document.dependency_set.in_(
        select(Dependency.dependency_set).where(Dependency.key.in_(keys))
    )
