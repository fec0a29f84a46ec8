"""Records refusals, and takes one off the to-do list when a sound copy of its file arrives."""

from dataclasses import dataclass
from functools import cached_property

from preservation.archive.database.connection import Connection
from preservation.archive.ledger import refusals
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.archive.sources import inbox_files
from preservation.text import spellings
from preservation.worker.intake.deliveries import Delivery
from preservation.x509.certificate import fingerprint


@dataclass
class RefusalLog:
    repository: Repository

    def refused(self, delivery: Delivery, cause: str) -> None:
        origin, note = delivery.origin, f"{delivery.name}: {cause}"
        if self.is_acknowledged(delivery):
            return
        detail = {refusals.UNATTENDED: True, refusals.FILE: origin.state} if origin else {}
        with self.repository.database.write() as connection:
            if origin and origin.place:
                # One file is one item, however often it fails.
                self._settle(connection, origin.place)
                inbox_files.set_state(connection, _key(origin.place), origin.state)
            if origin and origin.is_file:
                inbox_files.set_state(connection, _key(_by_name(delivery.name)), origin.state)
            event = NewEvent(EventKind.INTAKE, refusals.REFUSED, None, detail, note)
            self.repository.log(connection, event)

    def arrived(self, *deliveries: Delivery) -> None:
        """A pass must find each in the same place. From a person, the same name will do."""
        named = (each for each in deliveries if each.is_named)
        places = [each.origin.place if each.origin else _by_name(each.name) for each in named]
        with self.repository.database.read() as connection:
            refused = [p for p in filter(None, places) if inbox_files.state_of(connection, _key(p))]
        for place in refused:
            with self.repository.database.write() as connection:
                self._settle(connection, place)

    def is_acknowledged(self, delivery: Delivery) -> bool:
        """After a rebuild, a pass meets all the files again that it had refused."""
        return delivery.origin is not None and delivery.origin.state in self._acknowledged

    @cached_property
    def _acknowledged(self) -> set[str]:
        with self.repository.database.read() as connection:
            return refusals.acknowledged_files(connection)

    def _settle(self, connection: Connection, place: str) -> None:
        if state := inbox_files.state_of(connection, _key(place)):
            inbox_files.set_state(connection, _key(place), "")
            event = NewEvent(EventKind.INTAKE, refusals.REPLACED, None, {refusals.FILE: state})
            self.repository.log(connection, event)


def _by_name(name: str) -> str:
    return fingerprint(min(spellings(name)).encode())


def _key(place: str) -> str:
    return f"refused {place}"
