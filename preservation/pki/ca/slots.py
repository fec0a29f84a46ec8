"""What one process remembers of the answers that it has fetched or read, and of its failures."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from threading import Lock

from preservation.basics.clock import Clock
from preservation.basics.errors import UnreadableError
from preservation.pki.http.client import ServiceError, shown
from preservation.x509.revocation import Crl, surplus_crls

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
