"""The to-do list: what needs a person, by cause. `status`, the API and the dashboard show it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Self

from sqlalchemy import Connection

from preservation.archive.documents import causes
from preservation.archive.documents.causes import Tally, Top
from preservation.archive.ledger import refusals
from preservation.archive.status.summary import ArchiveStatus
from preservation.archive.trust.anchor_sets import AnchorSet, logged_sets
from preservation.archive.trust.policies import policy_in_force
from preservation.evidence.findings import announced
from preservation.evidence.terms import Cause, ProblemKind, State, TrustPurpose
from preservation.text import counted

REFUSED = "refused"

_MOST_CERTIFICATES = 50  # the rest share one item
_OR_ACKNOWLEDGE = "Failing that, `preservation acknowledge` them."
_SUPPLY = "See `preservation trust supply`."


class Remedy(str):
    """A page has buttons in place of the `commands`, and shows only the `advice`."""

    advice: str

    def __new__(cls, advice: str, *commands: str) -> Self:
        remedy = super().__new__(cls, " ".join([advice, *commands]))
        remedy.advice = advice
        return remedy


_TRUST = Remedy(
    "Trust it if its owner confirms its fingerprint.",
    "See `preservation trust missing`, then run "
    "`preservation trust add --fingerprint HEX --for PURPOSE`.",
)
_SUPPLY_ISSUER = Remedy(
    "Its issuer is missing. Get that certificate and supply it, or trust this one by its fingerprint.",
    "See `preservation trust supply` and `preservation trust missing`.",
)
_TRUSTED_SINCE = Remedy("Nothing: it is trusted now, and the next pass judges them again.")

# What follows "3 documents", then the remedy's advice and commands.
_WORDS: dict[str, tuple[str, ...]] = {
    ProblemKind.DAMAGE: (
        "damaged in the store",
        "Run `preservation verify --repair`, or restore a backup.",
    ),
    State.LAPSED: (
        "lapsed",
        "Make sure that passes run and a TSA works. A new time-stamp stops further loss.",
    ),
    ProblemKind.BLOCKED: (
        "blocked",
        "Act on each one's reason; most need their password.",
        "See `preservation unlock`.",
    ),
    ProblemKind.UNSTAMPABLE: ("that cannot be stamped", "Report it as a fault of this program."),
    ProblemKind.FAILED: (
        "failing to be renewed",
        "Each one's reason names the TSA, CA or store at fault; run `preservation doctor`.",
    ),
    ProblemKind.NO_TSA_EXTENDS: (
        "whose protection no TSA can extend",
        "Ask your TSA when its next certificate comes, or add another TSA.",
    ),
    Cause.MISSING_DATA: (
        "lacking a certificate or revocation data",
        "Get it from its CA and supply it, or add that host to `allow_hosts`.",
        _SUPPLY,
    ),
    Cause.LOST_TREE: (
        "whose proof may lie in a hash tree that is missing or damaged",
        "Put the tree back from a backup in time.",
        "`preservation verify` names the file.",
    ),
    Cause.UNSORTED: (
        "unproven, and not yet judged by this version",
        "Let a pass run; it finds their causes.",
    ),
    Cause.ALTERED: (
        "altered after signing, or with a broken signature",
        "Get a sound copy from the sender.",
        _OR_ACKNOWLEDGE,
    ),
    Cause.INVALID: (
        "signed with a certificate or algorithm that was not valid for it",
        "Ask for a new signature.",
        _OR_ACKNOWLEDGE,
    ),
    Cause.UNVERIFIABLE: (
        "that this version cannot verify in full",
        "Check them with another validator, or get another copy.",
        _OR_ACKNOWLEDGE,
    ),
    Cause.NO_PROOF: (
        "not time-stamped before a certificate or algorithm ended",
        "Trusting a root would not help. Look for a copy stamped in time.",
        _OR_ACKNOWLEDGE,
    ),
    Cause.UNOPENABLE: (
        "encrypted in a way that this version cannot open",
        "Get a copy that opens with a password, or without one.",
        _OR_ACKNOWLEDGE,
    ),
    Cause.DATA_GONE: (
        "lacking revocation data for a certificate that has expired",
        "Allow its CA's host, or ask the CA for an old CRL to supply.",
        _SUPPLY,
        _OR_ACKNOWLEDGE,
    ),
}


@dataclass(frozen=True)
class TodoItem:
    cause: str  # `list --cause` takes it, except for refused files, which are no documents
    text: str
    remedy: str  # a `Remedy`, which is plain text in JSON
    count: int
    deadline: datetime | None = None
    can_acknowledge: bool = False
    fingerprint: str | None = None  # of the certificate that is not trusted
    purposes: list[TrustPurpose] = field(default_factory=list)  # for which it is needed


def todo_list(connection: Connection, status: ArchiveStatus) -> list[TodoItem]:
    """Most urgent first. A document with several needs is in several items."""
    items = [
        *_unfinished(connection, status),
        *_by_cause(connection, status.now),
        *_untrusted(connection, status.now),
        *_refused(connection),
    ]
    return sorted(items, key=_urgency)


def todo_item(connection: Connection, cause: str, now: datetime) -> TodoItem | None:
    """The item of `todo_list` with this cause, without counting the whole archive."""
    if cause == State.LAPSED:
        lapsed = causes.count_lapsed(connection, now)
        return _item(cause, Tally(lapsed)) if lapsed else None
    if cause in causes.PROBLEM_KINDS:
        return _problem_item(connection, ProblemKind(cause), now)
    others = _untrusted if cause.startswith(Cause.UNTRUSTED) else _by_cause
    return next((each for each in others(connection, now) if each.cause == cause), None)


def _urgency(item: TodoItem) -> tuple[object, ...]:
    """Losses under way, then by deadline, and last what nothing can save."""
    is_losing = item.cause in (ProblemKind.DAMAGE, Cause.LOST_TREE, State.LAPSED)
    is_final = item.can_acknowledge and item.cause != REFUSED
    return not is_losing, is_final, item.deadline is None, item.deadline, -item.count


def _item(cause: str, tally: Tally, *, can_acknowledge: bool = False) -> TodoItem:
    words, *parts = _WORDS[cause]
    text, remedy = f"{counted(tally.documents, 'document')} {words}", Remedy(*parts)
    return TodoItem(str(cause), text, remedy, tally.documents, tally.deadline, can_acknowledge)


def _unfinished(connection: Connection, status: ArchiveStatus) -> Iterator[TodoItem]:
    if lapsed := status.states[State.LAPSED]:
        yield _item(State.LAPSED, Tally(lapsed))
    for problem_kind in causes.PROBLEM_KINDS:
        if problem_kind in status.setbacks and (
            item := _problem_item(connection, problem_kind, status.now)
        ):
            yield item


def _problem_item(
    connection: Connection, problem_kind: ProblemKind, now: datetime
) -> TodoItem | None:
    tally = causes.count_problems(connection, problem_kind, now)
    if not tally.documents:
        return None
    item = _item(problem_kind, tally)
    if problem_kind is ProblemKind.NO_TSA_EXTENDS:
        policy = policy_in_force(connection)
        for limit in causes.ending_algorithms(connection, problem_kind, policy):
            if wanted := policy.replacement(limit):
                advice = f"{announced(limit)} Ask your TSA for {wanted}, or add another TSA."
                return replace(item, remedy=Remedy(advice))
    return item


def _by_cause(connection: Connection, now: datetime) -> Iterator[TodoItem]:
    for cause, tally in causes.count_by_cause(connection, now).items():
        if cause is not Cause.UNTRUSTED:
            yield _item(cause, tally, can_acknowledge=cause.is_final)


def _untrusted(connection: Connection, now: datetime) -> Iterator[TodoItem]:
    tops = causes.untrusted_tops(connection, now, only_needed=True)
    anchors = [AnchorSet(), *logged_sets(connection)][-1]
    yield from (_certificate_item(each, anchors) for each in tops[:_MOST_CERTIFICATES])
    if tops[_MOST_CERTIFICATES:]:
        count, deadline = causes.total(tops).documents, tops[_MOST_CERTIFICATES].tally.deadline
        text = f"{counted(count, 'document')} in all under {len(tops):,} untrusted certificates"
        yield TodoItem(Cause.UNTRUSTED.value, text, _TRUST, count, deadline)


def _certificate_item(top: Top, anchors: AnchorSet) -> TodoItem:
    tally, lacking = top.tally, top.purposes - anchors.serves(top.fingerprint)
    purposes = sorted(lacking or top.purposes)
    text = (
        f"{counted(tally.documents, 'document')} {'needs' if tally.documents == 1 else 'need'} "
        f'the {"root" if top.is_root else "certificate"} "{top.name}" '
        f"({top.fingerprint[:8]}) "
        f"trusted for {' and '.join(purposes)}"
    )
    remedy = _TRUST if top.is_root else _SUPPLY_ISSUER
    return TodoItem(
        cause=f"{Cause.UNTRUSTED}:{top.fingerprint[:16]}",
        text=text,
        remedy=remedy if lacking else _TRUSTED_SINCE,
        count=tally.documents,
        deadline=tally.deadline,
        fingerprint=top.fingerprint,
        purposes=purposes,
    )


def _refused(connection: Connection) -> Iterator[TodoItem]:
    if count := refusals.count_open(connection):
        text = f"{counted(count, 'file')} refused, and not in the archive"
        remedy = Remedy(
            "Put sound copies in their place.",
            "Failing that, `preservation acknowledge --refusals`.",
        )
        yield TodoItem(REFUSED, text, remedy, count, can_acknowledge=True)
