"""Keeps each revocation that the archive has met in the store, since its CA may stop telling of it.

A file holds the CRL or OCSP response, with the certificates that it takes to verify it. The
database has a copy of each, and judgements read those.
"""

from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime
from threading import RLock

import structlog
from sqlalchemy import Connection, select

from preservation.archive.database.properties import CachedData, put_in_cache
from preservation.archive.database.tables import CacheEntry, Event
from preservation.archive.documents import schedule
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import Store, StoreError, read_bytes
from preservation.archive.store.layout import RevocationFile
from preservation.archive.trust import watched_certificates
from preservation.archive.trust.watched_certificates import known_revocations
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import ValidationItem, read_items
from preservation.x509.certificate import OCSP_SIGNING, TIME_STAMPING, Certificate, fingerprint
from preservation.x509.distribution import HOLD
from preservation.x509.revocation import Statement, statement

log = structlog.get_logger()

# The database's copies of the files lie in the validation cache, under their keys in the store.
_FOR_EVER = datetime(9999, 1, 1, tzinfo=UTC)
_IS_REVOCATION = Event.kind == EventKind.REVOCATION.value
_FILE = Event.detail["file"].as_string()
_KEPT = select(_FILE).where(_IS_REVOCATION, Event.outcome == "kept")


class KeptRevocations:
    """Those of authorities go into every judgement. A signer's are read only for its documents."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._files: dict[str, list[RevocationFile]] = {}  # by the revoked certificate
        self._keeping = RLock()  # threads that meet one revocation store it once
        self.reload()

    def reload(self) -> None:
        with self._repository.database.read() as connection:
            keys = copied_keys(connection)
        files: dict[str, list[RevocationFile]] = {}
        for file in files_among(keys):
            files.setdefault(file.certificate, []).append(file)
        self._files = files

    def of_authorities(self) -> list[ValidationItem]:
        files = (each for found in self._files.values() for each in found)
        return self._read([each for each in files if not each.is_of_signer])

    def about(self, certificates: Iterable[Certificate]) -> list[ValidationItem]:
        found = (self._files.get(each.fingerprint, ()) for each in certificates)
        return self._read([file for files in found for file in files])

    def note(
        self,
        certificate: Certificate,
        issuer: Certificate,
        said: Statement,
        proof: Sequence[ValidationItem],
    ) -> None:
        """Given every genuine answer. It keeps a new revocation, and the end of a hold."""
        if not (said.revoked_at or certificate.fingerprint in self._files):
            return
        with self._keeping:
            if not _is_news(said, self._statements(certificate, issuer)):
                return
            self.reload()  # another process may have been first
            if not _is_news(said, self._statements(certificate, issuer)):
                return
            file, data = self._store(certificate.fingerprint, _is_signer(certificate), proof)
            with self._repository.database.write() as connection:
                _record(self._repository, connection, file, data)
                if said.revoked_at:
                    now = self._repository.clock.now()
                    _wake_others(connection, certificate, said.revoked_at, now)
            self.reload()

    def keep_for_watch(self, certificate: str, proof: Sequence[ValidationItem]) -> None:
        """What the watch has on the certificate with this fingerprint, unless that is all kept."""
        if set(proof) <= set(self._read(self._files.get(certificate, ()))):
            return
        file, data = self._store(certificate, False, proof)
        with self._repository.database.write() as connection:
            _record(self._repository, connection, file, data)
        self.reload()

    def catch_up(self) -> None:
        """Adopts the files that the database lacks, and stores what only the watch's table has."""
        repository = self._repository
        with repository.database.read() as connection:
            copied = copied_keys(connection)
            watched = watched_certificates.known_revocations(connection)
        for file in files_among(stored_keys(repository.stores) - copied):
            if data := sound_bytes(repository.stores, file):
                with repository.database.write() as connection:
                    _record(repository, connection, file, data)
                    _doubt_verdicts(connection, file, repository.clock.now())
        self.reload()
        for certificate, proof in watched.items():
            self.keep_for_watch(certificate, proof)

    def _statements(self, certificate: Certificate, issuer: Certificate) -> list[Statement]:
        sources = (each for each in self.about([certificate]) if not isinstance(each, Certificate))
        return list(filter(None, (statement(each, certificate, issuer) for each in sources)))

    def _read(self, files: Collection[RevocationFile]) -> list[ValidationItem]:
        if not files:
            return []
        with self._repository.database.read() as connection:
            copies = [copy_of(connection, each.key) for each in files]
        return list(dict.fromkeys(item for each in copies for item in read_items(each)))

    def _store(
        self, certificate: str, is_of_signer: bool, proof: Sequence[ValidationItem]
    ) -> tuple[RevocationFile, bytes]:
        data = b"".join(each.der for each in dict.fromkeys(proof))
        file = RevocationFile(is_of_signer, certificate, fingerprint(data))
        try:
            self._repository.explain_folder(layout.REVOCATIONS)
            self._repository.store.create(file.key, [data])
        except StoreError as error:
            # A full store must not hide a revocation. The fixity job writes the database's copy.
            log.error("a revocation could not be stored", cause=str(error))
        return file, data


def stored_keys(stores: Sequence[Store]) -> set[str]:
    return {key for store in stores for key in store.keys(layout.REVOCATIONS)}


def files_among(keys: Iterable[str]) -> list[RevocationFile]:
    return list(filter(None, map(layout.revocation_file, sorted(keys))))


def sound_bytes(stores: Sequence[Store], file: RevocationFile) -> bytes | None:
    for store in stores:
        data = read_bytes(store, file.key)
        if data and fingerprint(data) == file.sha256 and _is_readable(data):
            return data
    return None


def _is_readable(data: bytes) -> bool:
    try:
        return bool(read_items(data))
    except UnreadableError:
        return False


def _is_signer(certificate: Certificate) -> bool:
    is_service = not {TIME_STAMPING, OCSP_SIGNING}.isdisjoint(certificate.purposes or ())
    return not (certificate.is_ca or is_service)


def _is_news(said: Statement, kept: list[Statement]) -> bool:
    """By date and reason, since a CA may turn a hold or a retirement into a compromise."""
    known = {(each.revoked_at, each.reason) for each in kept}
    if said.revoked_at and (said.revoked_at, said.reason) not in known:
        return True
    if not kept or any(each.revoked_at and not each.on_hold for each in kept):
        return False
    newest = max(kept, key=lambda each: each.this_update)
    is_turn = said.on_hold != newest.on_hold and (said.on_hold or HOLD in said.covers)
    return is_turn and said.this_update > newest.this_update


def _record(
    repository: Repository, connection: Connection, file: RevocationFile, data: bytes
) -> None:
    save_copy(connection, file.key, data)
    repository.adopt_sealed_events(connection)
    if not is_logged(connection, file.key):
        detail = {"certificate": file.certificate, "file": file.key}
        repository.log(connection, NewEvent(EventKind.REVOCATION, "kept", None, detail))


def _wake_others(
    connection: Connection, certificate: Certificate, revoked_at: datetime, now: datetime
) -> None:
    """A revocation may be dated before the proof of a document that is asleep."""
    if TIME_STAMPING in (certificate.purposes or ()):
        return  # the watch finds those by their dependencies
    which = ~schedule.last_judged_by(revoked_at)
    if _is_signer(certificate):
        which &= schedule.signed_by(certificate.name)
    schedule.mark_due(connection, which, now)


def _doubt_verdicts(connection: Connection, file: RevocationFile, now: datetime) -> None:
    """They were reached without this file. No dependency names a signer's chain, so all are due."""
    why = "A revocation was found in the store"
    schedule.suspend_verdicts(connection, schedule.depending_on([file.certificate]), now, why)
    schedule.mark_due(connection, schedule.ALL, now)


def copied_keys(connection: Connection) -> set[str]:
    is_copy = CacheEntry.keep_until == _FOR_EVER, CacheEntry.key.startswith(layout.REVOCATIONS)
    return set(connection.scalars(select(CacheEntry.key).where(*is_copy)))


def copy_of(connection: Connection, key: str) -> bytes | None:
    return connection.scalar(select(CacheEntry.data).where(CacheEntry.key == key))


def save_copy(connection: Connection, key: str, data: bytes) -> None:
    put_in_cache(connection, [CachedData(key, data, _FOR_EVER)])


def logged_keys(connection: Connection) -> set[str]:
    return set(connection.scalars(_KEPT))


def is_logged(connection: Connection, key: str) -> bool:
    return connection.scalar(_KEPT.where(key == _FILE).limit(1)) is not None


def reported_without_file(connection: Connection) -> set[str]:
    """The fingerprints of revoked certificates that the ledger has, and the watch's table lacks.

    Releases that stored no file leave these behind when their database is lost.
    """
    reported = select(Event.detail["certificate"].as_string())
    reported = reported.where(_IS_REVOCATION, Event.outcome == "found")
    return set(connection.scalars(reported)) - known_revocations(connection).keys()
