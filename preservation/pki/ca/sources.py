"""Gets one OCSP response, CRL or issuer certificate: from the cache if that serves, else online.

Only what verifies is cached. The newest good answer stays there after it is stale, for the day
when its CA has gone.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from threading import Lock
from typing import Protocol, TypeVar, cast

from preservation.basics import hashing
from preservation.basics.clock import Clock
from preservation.basics.errors import UnreadableError
from preservation.evidence.certificates.answers import answers_for, uncheckable, why_refused
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.check import SKEW, DataNeed, ValidationPool
from preservation.evidence.model import ValidationItem
from preservation.pki.http.client import (
    Request,
    ServiceError,
    UnreachableError,
    Web,
    origin_of,
    shown,
)
from preservation.x509 import der
from preservation.x509.certificate import (
    TIME_STAMPING,
    Certificate,
    fingerprint,
    issued_by,
    readable_certificates,
    unbundle,
)
from preservation.x509.encoding import NULL, hash_identifier, integer, octets, sequence
from preservation.x509.names import is_http
from preservation.x509.revocation import (
    Crl,
    RevocationData,
    Statement,
    read_crl,
    read_ocsp,
    read_revocation_data,
    surplus_crls,
)

MAX_CRL = 256 << 20
MAX_OTHER = 1 << 20

_TIMEOUT = 15
_KEEP_STALE = timedelta(days=30)
_SMALL_CRL = 64 << 10

_Kept = TypeVar("_Kept")

REMEMBER_FAILURE = timedelta(minutes=5)
_REMEMBER_ANSWER = timedelta(days=1)
_MOST_SLOTS = 2048


@dataclass
class _Slot:
    lock: Lock = field(default_factory=Lock)
    value: object = None
    since: datetime | None = None
    until: datetime | None = None


class Slots:
    """What one process remembers of the answers that it has fetched or read, and of its failures."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._slots: dict[str, _Slot] = {}
        self._has_new_crl = False  # since they were last counted
        self._lock = Lock()

    def once(self, key: str, origin: str, work: Callable[[], object]) -> object:
        """Threads that want the same thing wait for the first, and share its failure too."""
        slot = self._slot(key)
        with slot.lock:
            now = self._clock.now()
            if slot.until is None or now > slot.until:
                slot.since = now
                try:
                    slot.value, slot.until = work(), now + _REMEMBER_ANSWER
                    self._has_new_crl |= isinstance(slot.value, Crl)
                except UnreadableError as error:
                    failure = ServiceError(f"{shown(origin)}: {error}")
                    slot.value, slot.until = failure, now + REMEMBER_FAILURE
                except ServiceError as error:
                    slot.value, slot.until = copy(error), now + REMEMBER_FAILURE
            if isinstance(slot.value, ServiceError):
                raise copy(slot.value)  # a traceback would keep the caller's CRLs in memory
            return slot.value

    def replace(self, key: str, value: object, save: Callable[[], None]) -> None:
        """Of the threads that bring the same new value, only the first saves it."""
        slot = self._slot(key)
        with slot.lock:
            if slot.value != value:
                save()
                slot.value = value

    def forget_when_stale(self, key: str, stale_at: datetime) -> None:
        """A pass can outlast an answer. One that was stale when it came is as good as a failure."""
        slot = self._slot(key)
        with slot.lock:
            if slot.since and slot.until:
                end = stale_at if stale_at >= slot.since else slot.since + REMEMBER_FAILURE
                slot.until = min(slot.until, end)

    def forget_surplus_crls(self) -> None:
        if not self._has_new_crl:
            return
        with self._lock:
            self._has_new_crl = False
            held = {
                key: crl for key, slot in self._slots.items() if isinstance(crl := slot.value, Crl)
            }
            surplus = surplus_crls(list(held.values()))
            for key, crl in held.items():
                if crl in surplus:
                    del self._slots[key]

    def _slot(self, key: str) -> _Slot:
        with self._lock:
            slot = self._slots[key] = self._slots.pop(key, _Slot())  # most recent last
            if len(self._slots) > _MOST_SLOTS:
                del self._slots[next(iter(self._slots))]
            return slot


class Cache(Protocol):
    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, data: bytes, keep_until: datetime) -> None: ...

    def put_soon(self, key: str, data: bytes, keep_until: datetime) -> None: ...

    def prolong(self, key: str, keep_until: datetime) -> None: ...


# Is told of each genuine answer: the certificate, its issuer, what is said, and what proves that.
OnAnswer = Callable[[Certificate, Certificate, Statement, Sequence[ValidationItem]], None]


@dataclass(frozen=True)
class Found:
    items: Sequence[ValidationItem] = ()
    error: ServiceError | None = None  # with an error, any items are older ones from the cache
    said: Statement | None = None  # the newest among them


class Sources:
    """Lives for one pass, and asks again only for what is stale. Without `web` it asks no one."""

    def __init__(
        self, cache: Cache, web: Web | None, trust: Trust, clock: Clock, on_answer: OnAnswer | None
    ) -> None:
        self._on_answer = on_answer
        self._cache = cache
        self._web = web
        self._trust = trust
        self._clock = clock
        self._slots = Slots(clock)
        self._down: dict[str, tuple[datetime, ServiceError]] = {}
        self._shared: dict[Certificate, Sequence[ValidationItem]] = {}

    def shared_about(self, certificates: Iterable[Certificate]) -> list[ValidationItem]:
        """What this pass has already found out about these CAs and TSAs, which saves a round."""
        return [item for each in certificates for item in self._shared.get(each, ())]

    def kept_issuer(self, url: str, certificate: Certificate) -> list[Certificate]:
        """All that the address offered when it was last asked, if the issuer is among that."""
        kept = self._kept_certificates(url)
        return kept if any(issued_by(certificate, each) for each in kept) else []

    def issuer(self, url: str, certificate: Certificate) -> Found:
        try:
            offered = self._certificates_at(url)
        except ServiceError as error:
            return Found(error=error)
        if not any(issued_by(certificate, each) for each in offered):
            named = [each for each in offered if each.subject == certificate.issuer]
            problem = uncheckable(certificate.der, named) or "holds another certificate"
            return Found(error=ServiceError(f"{shown(url)} {problem}"))
        self._keep_certificates(url, offered)
        return Found(offered)

    def ocsp(self, url: str, need: DataNeed, known: Sequence[Certificate]) -> Found:
        def download() -> RevocationData:
            headers = {"Content-Type": "application/ocsp-request"}
            return read_ocsp(self._get(Request(url, MAX_OTHER, _query(need), headers, _TIMEOUT)))

        key = _ocsp_key(need.certificate)
        found = self._status(key, url, need, known, read_ocsp, download)
        if found.error is None and _is_shared(need.certificate):
            self._shared[need.certificate] = found.items
        return found

    def crl(self, url: str, need: DataNeed, known: Sequence[Certificate]) -> Found:
        def download() -> RevocationData:
            data = self._get(Request(url, MAX_CRL, timeout=60))
            with der.reading("The CRL"):
                return read_crl(der.unarmour(data)[0])

        found = self._status(_key("crl", url), url, need, known, read_crl, download)
        if found.error is None and _is_shared(need.certificate) and _says_all(found, need):
            self._shared[need.certificate] = found.items
        self._slots.forget_surplus_crls()  # the cache in the database still has them
        return found

    def spare_crl(self, need: DataNeed, known: Sequence[Certificate]) -> Sequence[ValidationItem]:
        """A current CRL, kept for as long as the certificate lasts.

        An OCSP response can be checked only until its responder's certificate ends. A CRL is what
        is left if we are away for longer than that, and then find the CA gone.
        """
        for url in filter(is_http, need.certificate.crl_urls[:3]):
            found = self.crl(url, need, known)
            if found.said and not found.error:
                # It may have been cached for a signer, and so only for weeks.
                self._cache.prolong(_key("crl", url), need.certificate.not_after + _KEEP_STALE)
                return found.items
        return []

    def _status(
        self,
        key: str,
        url: str,
        need: DataNeed,
        known: Sequence[Certificate],
        read: Callable[[bytes], RevocationData],
        download: Callable[[], RevocationData],
    ) -> Found:
        now = self._clock.now()
        cached = self._cached(key, read)
        kept, old = self._authenticate(cached, need, known) if cached else ([], None)
        if old and old.stale_at >= now and (need.after is None or old.this_update > need.after):
            return Found(kept, said=old)
        download_key = f"{key} {url}"
        try:
            source = cast(RevocationData, self._slots.once(download_key, url, download))
        except ServiceError as error:
            return Found(kept, error)
        items, new = self._authenticate(source, need, known)
        if new is None:
            assert need.issuer is not None
            problem = why_refused(source, need.certificate, need.issuer)
            return Found(kept, ServiceError(f"the {source} from {shown(url)} {problem}"))
        self._slots.forget_when_stale(download_key, new.stale_at)
        if old is None or new.this_update > old.this_update:
            # A signer's good standing can wait for the transaction that records its document.
            can_wait = not (
                isinstance(source, Crl) or _is_shared(need.certificate) or new.revoked_at
            )
            until = self._keep_until(need.certificate, new)
            self._keep(key, source, source.der, until, can_wait=can_wait)
            return Found([*items, *kept], said=new)
        return Found([*items, *kept], said=old)

    def _authenticate(
        self, source: RevocationData, need: DataNeed, known: Sequence[Certificate]
    ) -> tuple[list[ValidationItem], Statement | None]:
        """The data with any delegate's certificate that it needs, if it is genuine."""
        assert need.issuer is not None
        for url, delegates in self._possible_delegates(source):
            pool = ValidationPool({}, [source, *delegates, *known])
            for answer in answers_for(need.certificate, need.issuer, pool, self._trust):
                if answer.statement.this_update <= self._clock.now() + SKEW:
                    if url:
                        self._keep_certificates(url, delegates)
                    if self._on_answer:
                        proof = [source, answer.signer, *delegates]
                        self._on_answer(need.certificate, need.issuer, answer.statement, proof)
                    return [source, *delegates], answer.statement
        return [], None

    def _possible_delegates(
        self, source: RevocationData
    ) -> Iterator[tuple[str | None, list[Certificate]]]:
        """First none, then those at each address where a CRL says that its signer's is."""
        yield None, []
        for url in source.issuer_urls[:3] if isinstance(source, Crl) else ():
            yield None, self._kept_certificates(url)
            with suppress(ServiceError):
                yield url, self._certificates_at(url)

    def _keep_until(self, certificate: Certificate, said: Statement) -> datetime:
        needed_until = certificate.not_after if _is_shared(certificate) else said.stale_at
        return max(needed_until, said.stale_at) + _KEEP_STALE

    def _certificates_at(self, url: str) -> list[Certificate]:
        def download() -> list[Certificate]:
            return readable_certificates(
                unbundle(self._get(Request(url, MAX_OTHER, timeout=_TIMEOUT)))
            )

        return cast(list[Certificate], self._slots.once(url, url, download))

    def _kept_certificates(self, url: str) -> list[Certificate]:
        def read(data: bytes) -> list[Certificate]:
            with der.reading("The certificates"):
                return readable_certificates(der.split(data))

        return self._cached(_key("issuer", url), read) or []

    def _keep_certificates(self, url: str, offered: list[Certificate]) -> None:
        until = max(each.not_after for each in offered)
        self._keep(_key("issuer", url), offered, b"".join(each.der for each in offered), until)

    def _cached(self, key: str, read: Callable[[bytes], _Kept]) -> _Kept | None:
        def load() -> _Kept | None:
            data = self._cache.get(key)
            try:
                return read(data) if data else None
            except UnreadableError:
                return None

        return cast("_Kept | None", self._slots.once(key, key, load))

    def _keep(
        self, key: str, value: object, data: bytes, until: datetime, *, can_wait: bool = False
    ) -> None:
        put = self._cache.put_soon if can_wait else self._cache.put
        self._slots.replace(key, value, save=lambda: put(key, data, until))

    def _get(self, request: Request) -> bytes:
        """What is down costs one time-out, not one for each of its certificates.

        That is a whole host only if it takes no connection: a responder that hangs must not keep
        us from the CRL beside it.
        """
        if self._web is None:
            raise OfflineError("it has not been looked up yet")
        origin = origin_of(request.url)
        for until, failure in filter(None, map(self._down.get, (origin, request.url))):
            if self._clock.now() < until:
                raise copy(failure)
        try:
            return self._web.fetch(request)
        except UnreachableError as error:
            place = origin if error.dead_origin == origin else request.url
            self._down[place] = self._clock.now() + REMEMBER_FAILURE, copy(error)
            raise


class OfflineError(ServiceError):
    """The data would have to be fetched, and this is no time for that."""


def kept_about(cache: Cache, certificate: Certificate) -> list[RevocationData]:
    """What anyone has last fetched from its addresses, also for another certificate."""

    def kept(keys: Iterable[str]) -> Iterator[RevocationData]:
        for data in filter(None, map(cache.get, keys)):
            with suppress(UnreadableError):
                yield read_revocation_data(data)

    found = list(kept([_ocsp_key(certificate), *(_key("crl", u) for u in certificate.crl_urls)]))
    deltas = [url for each in found if isinstance(each, Crl) for url in each.delta_urls]
    return [*found, *kept(_key("crl", url) for url in (*deltas, *certificate.delta_urls))]


def _is_shared(certificate: Certificate) -> bool:
    """Many documents rest on it, for as long as it lasts."""
    return bool(certificate.is_ca) or TIME_STAMPING in (certificate.purposes or ())


def _says_all(found: Found, need: DataNeed) -> bool:
    """These CRLs are small, and a search would end with them: no responder, no other list, no delta."""
    certificate = need.certificate
    if certificate.ocsp_urls or certificate.delta_urls or len(certificate.crl_urls) > 1:
        return False
    crls = [each for each in found.items if isinstance(each, Crl)]
    has_deltas = any(each.delta_urls or each.base_number is not None for each in crls)
    return not has_deltas and all(len(each.der) <= _SMALL_CRL for each in crls)


def _ocsp_key(certificate: Certificate) -> str:
    return f"ocsp:{certificate.fingerprint}"


def _key(kind: str, url: str) -> str:
    return f"{kind}:{fingerprint(url.encode())}"


def _query(need: DataNeed) -> bytes:
    """With no nonce, which many responders ignore, and with SHA-1, which they all know."""
    assert need.issuer is not None
    identity = sequence(
        hash_identifier("sha1", NULL),
        octets(hashing.digest("sha1", need.certificate.issuer_der)),
        octets(hashing.digest("sha1", need.issuer.key_bits)),
        integer(need.certificate.serial),
    )
    requests = sequence(sequence(identity))
    return sequence(sequence(requests))  # RFC 6960, 4.1.1, with nothing optional
