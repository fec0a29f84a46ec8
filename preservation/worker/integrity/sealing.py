"""Seals the ledger: at most once a day, what is new goes to the store under a time-stamp.

Each stretch names the hash of the stretch and token before it, and carries the validation data for
that token. So the seals form a chain like a document's time-stamps, are judged by the same walk,
and are renewed the same way: by one more seal, even if nothing is new.

If a token's status cannot be had, each stretch names it as `open` until one can carry that data.
"""

import base64
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Row, select, update

from preservation import hashing
from preservation.archive.database.tables import Seal
from preservation.archive.ledger import hash_chain, segments
from preservation.archive.ledger.segments import Losses
from preservation.archive.store.base import Store, read_bytes
from preservation.content import Content
from preservation.errors import UnreadableError
from preservation.evidence.model import Evidence, Kind, Signature, ValidationItem, read_item
from preservation.evidence.plan import due_date, is_near
from preservation.evidence.policy import STAMP_HASHES
from preservation.formats.cms import read_stored_token, read_token
from preservation.worker.services import Services
from preservation.worker.timestamping import TokenRequirements
from preservation.worker.validation import TokenCheck
from preservation.x509 import der
from preservation.x509.certificate import Certificate

INTERVAL = timedelta(hours=24)


def seal_if_due(services: Services) -> None:
    repository, now = services.repository, services.clock.now()
    with repository.database.write() as connection:
        segments.adopt_segments(connection, repository.stores)
        last = connection.execute(
            select(Seal.__table__).order_by(Seal.number.desc()).limit(1)
        ).first()
        newest_event, _ = hash_chain.head(connection)
        losses = segments.accepted_losses(connection)
    if last and losses.has_segment(last.number):
        _stamp(services, _write_segment(services, last, newest_event, losses))
        return
    if last and last.sealed_at is None:  # the TSA failed, we crashed, or the database is new
        _stamp(services, last.number)
        seal_if_due(services)  # its token may be an old one
        return
    # Until an accepted loss is sealed, a rebuild would ask for what was given up.
    if last and now < last.sealed_at + INTERVAL and losses.last_event <= last.last_event:
        return
    has_news = newest_event > (last.last_event if last else 0)
    if has_news or (last and (_is_due(last, now) or _has_late_data(services, last.number, losses))):
        _stamp(services, _write_segment(services, last, newest_event, losses))


def _is_due(seal: Row[Any], now: datetime) -> bool:
    return seal.due_at is None or seal.due_at <= now


def _has_late_data(services: Services, number: int, losses: Losses) -> bool:
    """A token that was open when this stretch was written counts now."""
    return any(
        not _check(services, each).problem for each in _open_before(services, number, losses)
    )


def _open_before(services: Services, number: int, losses: Losses) -> list[int]:
    segment = segments.decode(services.repository.store, number)
    named = segment[0].get("open", []) if segment else []
    return [each for each in named if not losses.has_segment(each)]


def _check(services: Services, number: int) -> TokenCheck:
    token = read_stored_token(_required(services.repository.store, segments.token_key(number)))
    return services.validator.check_token(token)


@dataclass(frozen=True)
class _Segment:
    content: Content

    def imprint(self, name: str) -> bytes:
        return self.content.digest(name, [(0, self.content.size)])


def _write_segment(
    services: Services, last: Row[Any] | None, newest_event: int, losses: Losses
) -> int:
    repository, store = services.repository, services.repository.store
    number = last.number + 1 if last else 1
    header: dict[str, Any] = {
        "stretch": number,
        "at": services.clock.now(),
        "last_event": newest_event,
    }
    if last and not losses.has_segment(last.number):
        numbers = [*_open_before(services, last.number, losses), last.number]
        checks = {each: _check(services, each) for each in numbers}
        if still_open := [each for each, checked in checks.items() if checked.doubt]:
            header["open"] = still_open
        used = [item for checked in checks.values() for item in checked.stamp.check.used]
        header["validation_data"] = [
            {
                "kind": "certificate" if isinstance(item, Certificate) else "status",
                "der": base64.b64encode(item.der).decode(),
            }
            for item in dict.fromkeys(used)
        ]
        # When the hash changes, the new one must take over everything that the old one held.
        name, before = services.timestamper.hash_name(), segments.decode(store, last.number)
        oldest = max((each for each in range(number) if losses.has_segment(each)), default=0) + 1
        first = last.number if before and before[0].get("hash") == name else oldest
        header |= {
            "hash": name,
            "covers_from": first,
            "covers": _covered(store, name, first, number),
        }
    with repository.database.read() as connection:
        events = segments.stored_events(connection, last.last_event if last else 0, newest_event)
        store.create(segments.events_key(number), segments.encode(header, events))
    with repository.database.write() as connection:
        segments.adopt_segments(connection, repository.stores)
    return number


def _stamp(services: Services, number: int) -> None:
    store, now = services.repository.store, services.clock.now()
    if store.get(segments.token_key(number)) is None:
        segment = _Segment(_content(store, segments.events_key(number)))
        purchase = services.timestamper.buy(lambda room: segment, _requirements(services, number))
        store.create(segments.token_key(number), [purchase.reply.der])
    checked = _check(services, number)
    stamp, token = checked.stamp, checked.stamp.token
    values: dict[str, Any] = {"sealed_at": token.time or now}
    if stamp.time and token.signed.signer:
        until = stamp.horizon(now, services.validator.rules.policy).at
        due_at = due_date(stamp.time, until, services.settings.renew_before)
        values |= {"tsa": token.signed.signer.name, "protected_until": until, "due_at": due_at}
    with services.repository.database.write() as connection:
        if checked.doubt:  # it protects nothing yet
            before = select(Seal.protected_until).where(Seal.number == number - 1)
            values |= {"protected_until": connection.scalar(before), "due_at": None}
        connection.execute(update(Seal).where(Seal.number == number).values(**values))


def _requirements(services: Services, number: int) -> TokenRequirements:
    """A seal that is made only as the last is due is worth a token only if it lasts longer."""
    now, query = services.clock.now(), select(Seal.__table__).where(Seal.number >= number - 1)
    with services.repository.database.read() as connection:
        before, *this = connection.execute(query.order_by(Seal.number)).all()
    if not this or services.repository.store.get(segments.token_key(before.number)) is None:
        return TokenRequirements()
    is_renewal = this[0].last_event == before.last_event and before.due_at and before.due_at <= now
    previous = _check(services, before.number).stamp
    is_urgent = bool(previous.time) and is_near(
        previous.horizon(now, services.validator.rules.policy).at, now
    )
    return TokenRequirements(before.protected_until if is_renewal else None, may_be_open=is_urgent)


def seal_evidence(store: Store, losses: Losses) -> tuple[Evidence, list[str]]:
    """The seals as a chain of time-stamps, and what is wrong with the links between them."""
    signatures, problems = [], []
    positions: dict[ValidationItem, int] = {}
    number = 0
    for number in segments.numbers_in([store]):
        if not (segment := segments.decode(store, number)):
            continue
        header, end = segment[0], 2 * number
        if (
            number > 1
            and not losses.has_segment(number - 1)
            and _is_unlinked(store, header, number)
        ):
            problems.append(
                f"{segments.events_key(number)} does not follow from the stretch before it."
            )
        for item in _validation_data(header):
            positions.setdefault(item, end)
        if data := read_bytes(store, segments.token_key(number)):
            token = read_token(data, _Segment(_content(store, segments.events_key(number))).imprint)
            name = segments.token_key(number)
            signatures.append(
                Signature(Kind.DOCUMENT_TIMESTAMP, name, "", end, token.signed, token)
            )
            for item in token.signed.carried:
                positions.setdefault(item, end + 1)
    return Evidence(2 * number + 2, tuple(signatures), positions), problems


def _is_unlinked(store: Store, header: dict[str, Any], number: int) -> bool:
    """False also if a file that it covers is missing, which is a finding of its own."""
    try:
        covered = _covered(store, header.get("hash"), header.get("covers_from"), number)
    except UnreadableError:
        return False
    return covered is None or covered != header.get("covers")


def _validation_data(header: dict[str, Any]) -> Iterator[ValidationItem]:
    for entry in header.get("validation_data", ()):
        with der.reading("The ledger's validation data"):
            item = read_item(base64.b64decode(entry["der"]))
        yield item


def _covered(store: Store, name: Any, first: Any, number: int) -> str | None:
    """The hash over the stretches and tokens from `first` up to the one before `number`."""
    if name not in STAMP_HASHES or first not in range(1, number):
        return None
    state = hashing.hasher(name)
    for earlier in range(first, number):
        for key in (segments.events_key(earlier), segments.token_key(earlier)):
            for chunk in _content(store, key).chunks():
                state.update(chunk)
    return hashing.finish(state).hex()


def _content(store: Store, key: str) -> Content:
    piece = store.get(key)
    if piece is None:
        raise UnreadableError(
            f"{key} is missing from the store; restore it from a backup or, if it is lost for "
            "good, run `preservation recover --accept-loss`."
        )
    return Content([piece])


def _required(store: Store, key: str) -> bytes:
    content = _content(store, key)
    return content.read(0, content.size)
