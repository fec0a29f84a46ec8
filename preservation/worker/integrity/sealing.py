"""Seals the ledger: at most once a day, what is new goes to the store under a time-stamp.

Each segment names the hash of the segment and token before it, and of the validation data for
that token. So the seals form a chain like a document's time-stamps, are judged by the same walk,
and are renewed the same way: by one more seal, even if nothing is new.

If a token's status cannot be had, each segment names it as `open` until one can name that data.
"""

import base64
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from preservation.archive.database.properties import get_property, set_property
from preservation.archive.ledger import hash_chain, segments
from preservation.archive.ledger.segments import AcceptedLosses, SealRow
from preservation.archive.repository import Repository
from preservation.archive.store import validation_data
from preservation.archive.store.base import Store, read_bytes
from preservation.basics import hashing
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import Evidence, Kind, Signature, ValidationItem, read_item
from preservation.evidence.plan import is_near
from preservation.evidence.policy import STAMP_HASHES
from preservation.formats.cms import read_stored_token, read_token
from preservation.worker.timestamping import Timestamper, TokenRequirements
from preservation.worker.validation import TokenCheck, Validator
from preservation.x509 import der
from preservation.x509.certificate import Certificate, fingerprint

INTERVAL = timedelta(hours=24)
_LAST_BOUGHT = "number and SHA-256 of the last seal"


@dataclass(frozen=True)
class LedgerSealer:
    repository: Repository
    validator: Validator
    timestamper: Timestamper

    def seal_if_due(self) -> None:
        repository, now = self.repository, self.repository.clock.now()
        with repository.database.write() as connection:
            segments.adopt_segments(connection, repository.stores)
            last = segments.segment_row(connection, segments.last_number(connection))
            newest_event, _ = hash_chain.head(connection)
            losses = segments.accepted_losses(connection)
        if last and losses.is_lost(last.number):
            self._stamp(self._write_segment(last, newest_event, losses))
            return
        if last and last.sealed_at is None:  # the TSA failed, we crashed, or the database is new
            self._stamp(last.number)
            self.seal_if_due()  # its token may be an old one
            return
        # Until an accepted loss is sealed, a rebuild would ask for what was given up.
        is_recent = last and last.sealed_at and now < last.sealed_at + INTERVAL
        if last and is_recent and losses.last_event <= last.last_event:
            return
        has_news = newest_event > (last.last_event if last else 0)
        is_due = last and (last.due_at is None or last.due_at <= now)
        if has_news or is_due or (last and self._has_late_data(last.number, losses)):
            self._stamp(self._write_segment(last, newest_event, losses))

    def _has_late_data(self, number: int, losses: AcceptedLosses) -> bool:
        """A token that was open when this segment was written counts now."""
        return any(not self._check(each).problem for each in self._open_before(number, losses))

    def _open_before(self, number: int, losses: AcceptedLosses) -> list[int]:
        segment = segments.decode(self.repository.store, number)
        named = segment[0].get("open", []) if segment else []
        return [each for each in named if not losses.is_lost(each)]

    def _check(self, number: int) -> TokenCheck:
        content = _content(self.repository.store, segments.token_key(number))
        token = read_stored_token(content.read(0, content.size))
        return self.validator.check_token(token)

    def _write_segment(
        self, last: SealRow | None, newest_event: int, losses: AcceptedLosses
    ) -> int:
        repository, store = self.repository, self.repository.store
        number = self._free_number(last.number if last else 0, losses)
        now = repository.clock.now()
        header: dict[str, Any] = {"stretch": number, "at": now, "last_event": newest_event}
        if last and not losses.is_lost(number - 1):
            numbers = [*self._open_before(last.number, losses), last.number]
            checks = {each: self._check(each) for each in numbers}
            if still_open := [each for each, checked in checks.items() if checked.doubt]:
                header["open"] = still_open
            used = [item for checked in checks.values() for item in checked.stamp.check.used]
            repository.save_validation_data({item.der for item in used})
            header["validation_data"] = [
                {
                    "kind": "certificate" if isinstance(item, Certificate) else "status",
                    "sha256": fingerprint(item.der),
                }
                for item in dict.fromkeys(used)
            ]
            # When the hash changes, the new one must take over everything that the old one held.
            name, before = self.timestamper.hash_name(), segments.decode(store, last.number)
            lost = [each for each in range(number) if losses.is_lost(each)]
            same_hash = before and before[0].get("hash") == name
            first = last.number if same_hash else max(lost, default=0) + 1
            covers = _covered(store, name, first, number)
            self._require_sound(first, last.number)
            header |= {"hash": name, "covers_from": first, "covers": covers}
        after = last.last_event if last else 0
        with repository.database.read() as connection:
            events = hash_chain.stored_events(connection, after, newest_event)
            store.create(segments.events_key(number), segments.encode(header, events))
        with repository.database.write() as connection:
            segments.adopt_segments(connection, repository.stores)
        return number

    def _free_number(self, last: int, losses: AcceptedLosses) -> int:
        """Never that of a segment which was away during a rebuild, and whose seal is still here."""
        store, number = self.repository.store, last + 1
        while store.get(segments.token_key(number)) and not store.get(segments.events_key(number)):
            if not losses.is_lost(number):
                raise _missing(segments.events_key(number))
            number += 1
        return number

    def _require_sound(self, first: int, last: int) -> None:
        """A hash over damaged bytes would never fit again once they were repaired."""
        store = self.repository.store
        for number in range(first, last + 1):
            if not (segments.sealed_copies([store], number) and self._is_as_bought(number, last)):
                raise segments.damaged(f"{segments.events_key(number)} or its seal")

    def _is_as_bought(self, number: int, last: int) -> bool:
        """A token's signature leaves out its certificates, so damage there shows only by a hash."""
        store = self.repository.store
        if number < last:
            following = segments.decode(store, number + 1)
            return following is None or not _is_unlinked(store, following[0], number + 1)
        with self.repository.database.read() as connection:
            noted, _, sha256 = (get_property(connection, _LAST_BOUGHT) or "").partition(" ")
        token = _content(store, segments.token_key(number))
        return noted != str(number) or sha256 == token.sha256()

    def _stamp(self, number: int) -> None:
        store, now = self.repository.store, self.repository.clock.now()
        if store.get(segments.token_key(number)) is None:
            segment = _content(store, segments.events_key(number))
            with self.repository.database.read() as connection:
                if not segments.is_as_written(connection, store, number):
                    raise segments.damaged(segments.events_key(number))
            purchase = self.timestamper.buy(lambda room: segment, self._requirements(number))
            if store.create(segments.token_key(number), [purchase.reply.der]):
                with self.repository.database.write() as connection:
                    set_property(
                        connection, _LAST_BOUGHT, f"{number} {fingerprint(purchase.reply.der)}"
                    )
        checked = self._check(number)
        stamp, token = checked.stamp, checked.stamp.token
        values: dict[str, Any] = {"sealed_at": token.time or now}
        if stamp.time and token.signed.signer:
            until = stamp.horizon(now, self.validator.rules.policy).at
            due_at = self.validator.strategy.due_date(stamp.time, until)
            values |= {"tsa": token.signed.signer.name, "protected_until": until, "due_at": due_at}
        with self.repository.database.write() as connection:
            if checked.doubt:  # it protects nothing yet
                before = segments.segment_row(connection, number - 1)
                values |= {"protected_until": before and before.protected_until, "due_at": None}
            segments.record_seal(connection, number, values)

    def _requirements(self, number: int) -> TokenRequirements:
        """A seal that only renews the last one is worth a token only if it outlasts that."""
        now, store = self.repository.clock.now(), self.repository.store
        with self.repository.database.read() as connection:
            before, this = (segments.segment_row(connection, each) for each in (number - 1, number))
        if not before or not this or store.get(segments.token_key(before.number)) is None:
            return TokenRequirements()
        is_renewal = this.last_event == before.last_event and before.due_at and before.due_at <= now
        previous = self._check(before.number).stamp
        policy = self.validator.rules.policy
        is_urgent = bool(previous.time) and is_near(previous.horizon(now, policy).at, now)
        outlast = before.protected_until if is_renewal else None
        return TokenRequirements(outlast, may_be_open=is_urgent)


def seal_evidence(store: Store, losses: AcceptedLosses) -> tuple[Evidence, list[str]]:
    """The seals as a chain of time-stamps, and what is wrong with the links between them."""
    signatures, problems = [], []
    positions: dict[ValidationItem, int] = {}
    number = 0
    for number in segments.numbers_in([store]):
        if not (segment := segments.decode(store, number)):
            continue
        header, end = segment[0], 2 * number
        key = segments.events_key(number)
        has_predecessor = number > 1 and not losses.is_lost(number - 1)
        if has_predecessor and _is_unlinked(store, header, number):
            problems.append(f"{key} does not follow from the stretch before it.")
        for item in _validation_data(store, header):
            positions.setdefault(item, end)
        if data := read_bytes(store, segments.token_key(number)):
            token = read_token(data, _content(store, key).imprint)
            name = segments.token_key(number)
            signatures.append(
                Signature(Kind.DOCUMENT_TIMESTAMP, name, "", end, token.signed, token)
            )
            for item in token.signed.validation_data:
                positions.setdefault(item, end + 1)
    return Evidence(2 * number + 2, tuple(signatures), positions), problems


def _is_unlinked(store: Store, header: dict[str, Any], number: int) -> bool:
    """False also if a file that it covers is missing, which is a finding of its own."""
    try:
        covered = _covered(store, header.get("hash"), header.get("covers_from"), number)
    except UnreadableError:
        return False
    return covered is None or covered != header.get("covers")


def _validation_data(store: Store, header: dict[str, Any]) -> list[ValidationItem]:
    """Formats 1 and 2 have it in the header. A lost file of it is a finding of its own."""
    with der.reading("The ledger's validation data"):
        entries = header.get("validation_data", ())
        pieces = [base64.b64decode(entry["der"]) for entry in entries if "der" in entry]
        named = (validation_data.read(store, sha256) for sha256 in segments.named_data(header))
        return [read_item(piece) for piece in (*pieces, *named) if piece]


def _covered(store: Store, name: Any, first: Any, number: int) -> str | None:
    """The hash over the segments and tokens from `first` up to the one before `number`."""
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
        raise _missing(key)
    return Content([piece])


def _missing(key: str) -> UnreadableError:
    return UnreadableError(
        f"{key} is missing from the store; restore it from a backup or, if it is lost for "
        "good, run `preservation recover --accept-loss`."
    )
