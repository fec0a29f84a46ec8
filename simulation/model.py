"""What is true in the world, and what the archive therefore owes. It imports none of the product.

It judges no file. It knows who signed, which tokens exist, and which keys are revoked.
"""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

_CLOCK_TOLERANCE = timedelta(minutes=10)


@dataclass(frozen=True)
class Key:
    name: str
    ends: datetime  # its certificate, or its CA's
    is_post_quantum: bool


@dataclass(frozen=True)
class Signature:
    key: Key
    made_at: datetime
    is_stamped: bool  # by its signer


@dataclass
class Document:
    name: str
    id: str
    signatures: list[Signature]
    is_altered: bool = False
    excuse: str | None = None  # why no archive could be sure to keep its proof
    has_rested: bool = False  # passes without a fault have done all that it needed
    has_second_proof: bool = False  # so it must survive the compromise of either provider
    # The earliest proof of existence that the archive has shown, for its first signatures.
    proved_at: tuple[datetime, ...] = ()
    was_protected_early: bool = False  # within a year of its signing
    # None after a restore that may have undone it.
    is_held: bool | None = False
    is_deleted: bool | None = False

    @property
    def must_pass(self) -> bool:
        return self.is_deleted is False and not self.is_altered and self.excuse is None

    @property
    def can_keep_its_proof(self) -> bool:
        """Validation data that comes years late can no longer go into an XML file."""
        return self.was_protected_early or not self.name.endswith(".xml")


@dataclass
class Model:
    end_of_curves: datetime | None = None
    documents: list[Document] = field(default_factory=list)
    tokens: list[tuple[datetime, Key]] = field(default_factory=list)  # in the order of issue
    stolen: dict[Key, datetime] = field(default_factory=dict)  # when each was revoked for that
    known_stolen: set[Key] = field(default_factory=set)  # to the archive

    def could_pass(self, document: Document, now: datetime) -> bool:
        """At best: if every token ever issued covered it, with all the validation data."""
        return not document.is_altered and all(
            self._is_good(each.key, self._earliest_proof(each.made_at, now))
            for each in document.signatures
        )

    def _earliest_proof(self, since: datetime, now: datetime) -> datetime:
        proved_at = now
        for issued_at, key in reversed(self.tokens):
            if issued_at >= since and self._is_good(key, proved_at):
                proved_at = issued_at
        return proved_at

    def _is_good(self, key: Key, at: datetime) -> bool:
        ends = [key.ends]
        if self.end_of_curves and not key.is_post_quantum:
            ends.append(self.end_of_curves)
        if key in self.known_stolen:
            ends.append(self.stolen[key])
        return at <= min(ends) + _CLOCK_TOLERANCE

    def tsas_stolen(self, keys: list[Key], now: datetime) -> None:
        self.stolen |= dict.fromkeys(keys, now)
        for each in self.documents:
            each.proved_at = ()  # a later token may have to stand in
            if not each.has_second_proof:
                each.excuse = "a TSA was compromised before it had a second proof"
        self.disturbed()

    def unknown_thefts(self, now: datetime) -> list[Key]:
        """Those that the archive has yet to learn of, and still can."""
        return [key for key in self.stolen.keys() - self.known_stolen if key.ends > now]

    def revocations_published(self, now: datetime) -> None:
        """A pass without a fault has run, so the archive must know of them."""
        self.known_stolen.update(self.unknown_thefts(now))

    def signer_stolen(self, key: Key, now: datetime) -> None:
        self.stolen.setdefault(key, now)
        for document in self.documents:
            is_bare = any(each.key == key and not each.is_stamped for each in document.signatures)
            if is_bare and not document.has_rested:
                document.excuse = "its signer was revoked before its first time-stamp"

    def records_away(self) -> None:
        """An XML file may now be written anew for a new proof, and leave its records behind."""
        for each in self.documents:
            if each.name.endswith(".xml"):
                each.proved_at = ()

    def disturbed(self) -> None:
        """From now on, one provider may have had to do the other's work."""
        for each in self.documents:
            each.has_second_proof = False

    def excuse_all(self, why: str) -> None:
        for each in self.documents:
            each.excuse, each.proved_at = why, ()

    def rested(self, protected: set[str], has_second_proof: bool, now: datetime) -> None:
        """Passes without a fault have left these ids protected, so they are owed from here on."""
        for each in self.documents:
            if each.id in protected:
                each.excuse, each.has_rested, each.has_second_proof = None, True, has_second_proof

    def restored(self, backup: "Model") -> None:
        """The store has gone back to a backup, and no replica is sure to have what came later."""
        self.known_stolen &= backup.known_stolen
        self.end_of_curves = backup.end_of_curves
        self.excuse_all("an older backup was restored")
        before = {each.id: each for each in backup.documents}
        for each in self.documents:
            old = before.get(each.id)
            each.has_rested = False
            if old is None or old.is_held != each.is_held:
                each.is_held = None
            if old is None or old.is_deleted != each.is_deleted:
                each.is_deleted = None
