"""What can happen in a life: people's steps, faults, and the passing of time.

A step is plain data, chosen before the life begins. It names a document or a file by a number that
is counted round those there are, and does nothing if there is none. So any step can be left out.
"""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from datetime import timedelta
from functools import partial
from random import Random
from typing import Any, ClassVar, Self, TypeVar

from preservation.archive.trust.policies import shipped
from preservation.sandbox import samples
from preservation.sandbox.certificates import Identity
from simulation import files, operator, promises
from simulation.model import Document, Signature
from simulation.pki import SIGNERS, key_of
from simulation.promises import BrokenPromiseError, Promise
from simulation.setup import DAY, HOUR, PROVIDERS, RECORDS, TIMESTAMPS, YEAR, in_words
from simulation.store import Failure
from simulation.world import World

_T = TypeVar("_T")

_ANY = range(12)
_SIGNER_LIVES = 20 * DAY, 200 * DAY, 2 * YEAR
_REPLICA_AWAY = "the replica is away"
_STORED_FILES = {
    "hash tree": "evidence-records/*.tree",
    "piece of validation data": "validation-data/*.der",
    "revision": "documents/*/*/*.[upx][pdm]*",
    "label": "documents/*/*/*.json",
    "ledger file": "ledger/*.*",
    "tombstone": "deleted/*/*.json",
    "revocation": "revocations/*/*.der",
    "policy": "policies/*",
    "set of anchors": "trust/sets/*",
}


@dataclass(frozen=True)
class Step(ABC):
    weight: ClassVar[float] = 1
    among: ClassVar[dict[str, Sequence[Any]]] = {}  # the values of each field, the plainest first

    @classmethod
    def choose(cls, chance: Random) -> Self:
        return cls(**{each.name: chance.choice(cls.among[each.name]) for each in fields(cls)})

    @abstractmethod
    def take(self, world: World) -> None: ...

    @abstractmethod
    def __str__(self) -> str: ...


def _one_of(items: Sequence[_T], number: int) -> _T | None:
    return items[number % len(items)] if items else None


def _kept_document(world: World, number: int) -> Document | None:
    return _one_of([each for each in world.model.documents if each.is_deleted is False], number)


# Time


@dataclass(frozen=True)
class Wait(Step):
    how_long: timedelta
    weight = 0  # a life has its own way to place these
    among: ClassVar = {"how_long": [HOUR, HOUR, 2 * DAY, 2 * DAY, 40 * DAY]}

    def take(self, world: World) -> None:
        operator.let_time_pass(world, self.how_long)

    def __str__(self) -> str:
        return f"Passes run for {in_words(self.how_long)}."


@dataclass(frozen=True)
class WaitYears(Wait):
    weight = 3
    among: ClassVar = {"how_long": [YEAR, 3 * YEAR, 7 * YEAR]}


@dataclass(frozen=True)
class WaitUntilDue(Step):
    weight = 2

    def take(self, world: World) -> None:
        operator.let_time_pass(world, operator.until_due(world))

    def __str__(self) -> str:
        return "Passes run until just before the next renewal falls due."


@dataclass(frozen=True)
class Neglect(Step):
    how_long: timedelta
    weight = 0.3
    among: ClassVar = {"how_long": [90 * DAY, 2 * YEAR, 7 * YEAR]}

    def take(self, world: World) -> None:
        deadlines = operator.checked_pass(world)[1].deadline, world.remembered_deadline
        world.advance(self.how_long)
        world.is_calm = False
        # A fault may hide a deadline, and only a pass could have told.
        if world.faults or any(each and each < world.now + 3 * DAY for each in deadlines):
            world.model.excuse_all("no pass ran before its deadline")
        if not promises.is_alarm(world.archive.status()):
            raise BrokenPromiseError(Promise.NEVER_SILENT, "no alarm tells that no pass runs.")
        promises.no_false_green(world, world.archive.documents())

    def __str__(self) -> str:
        return f"One pass runs, and then none for {in_words(self.how_long)}."


@dataclass(frozen=True)
class Review(Step):
    in_full: bool
    weight = 2
    among: ClassVar = {"in_full": [False, False, True]}

    def take(self, world: World) -> None:
        operator.review(world, in_full=self.in_full)

    def __str__(self) -> str:
        return "All faults are mended, and passes run until the archive is at rest."


# People's steps


def _new_signer(world: World, life: timedelta) -> Identity:
    signer = world.pki.providers[SIGNERS].issue(f"Signer {len(world.signers) + 1}", life=life)
    world.signers[key_of(signer)] = signer
    return signer


def _add(world: World, data: bytes, signatures: list[Signature], **facts: Any) -> None:
    number = len(world.model.documents) + 1
    data = files.with_id_starting(data, number)
    path = world.place / f"document-{number}.{'pdf' if data.startswith(b'%PDF') else 'xml'}"
    path.write_bytes(data)
    if world.command("add", path).status == 0:
        document_id = hashlib.sha256(data).hexdigest()
        world.model.documents.append(Document(path.name, document_id, signatures, **facts))
    elif not world.faults:
        raise BrokenPromiseError(Promise.NOTHING_LOST, f"{path.name} was not taken in.")


@dataclass(frozen=True)
class Add(Step):
    kind: str
    signer_life: timedelta
    stamper: str
    weight = 4
    among: ClassVar = {
        "kind": [*files.PDF_KINDS, *files.PDF_KINDS[:2], *files.XML_KINDS * 2, files.ALTERED],
        "signer_life": _SIGNER_LIVES,
        "stamper": [SIGNERS, *PROVIDERS],
    }

    def take(self, world: World) -> None:
        signer, providers = _new_signer(world, self.signer_life), world.pki.providers
        signature = Signature(key_of(signer), world.now, "B-B" not in self.kind)
        stamper = providers[self.stamper]
        if self.kind not in files.XML_KINDS:
            data = files.signed_pdf(self.kind, "deed", signer, providers[SIGNERS], stamper)
        elif signer.suite.is_ml_dsa:  # XML signatures have no such algorithm yet
            return
        else:
            data = files.signed_xml(self.kind, "invoice", signer, stamper)
        _add(world, data, [signature], is_altered=self.kind == files.ALTERED)

    def __str__(self) -> str:
        whose = "the signers' own" if self.stamper == SIGNERS else f"the {self.stamper}"
        stamped = "" if "B-B" in self.kind else f", stamped by {whose} provider"
        return f"Add a new {self.kind}{stamped}; its signer has {in_words(self.signer_life)} left."


@dataclass(frozen=True)
class Countersign(Step):
    document: int
    signer_life: timedelta
    among: ClassVar = {"document": _ANY, "signer_life": _SIGNER_LIVES}

    def take(self, world: World) -> None:
        earlier, path = _kept_document(world, self.document), world.place / "to sign" / "export"
        if not earlier or not earlier.name.endswith(".pdf"):
            return
        path.parent.mkdir(exist_ok=True)
        if world.command("export", earlier.id, "--output", path, "--force").status:
            return
        signer = _new_signer(world, self.signer_life)
        signatures = [*earlier.signatures, Signature(key_of(signer), world.now, False)]
        data = samples.sign(path.read_bytes(), signer)
        _add(
            world,
            data,
            signatures,
            is_altered=earlier.is_altered,
            excuse=earlier.excuse,
            proved_at=earlier.proved_at,
        )

    def __str__(self) -> str:
        signer = f"a signer with {in_words(self.signer_life)} left"
        return f"Export document {self.document}, have it countersigned by {signer}, and add that."


@dataclass(frozen=True)
class Hold(Step):
    document: int
    weight = 0.7
    among: ClassVar = {"document": _ANY}

    def take(self, world: World) -> None:
        if document := _kept_document(world, self.document):
            is_done = world.command("hold", document.id, "--reason", "a lawsuit").status == 0
            document.is_held = is_done or document.is_held or None

    def __str__(self) -> str:
        return f"Put document {self.document} on hold."


@dataclass(frozen=True)
class Delete(Step):
    document: int
    among: ClassVar = {"document": _ANY}

    def take(self, world: World) -> None:
        if not (document := _kept_document(world, self.document)):
            return
        was_listed = document.id in world.archive.documents()
        result = world.command("delete", document.id, "--reason", "no longer needed")
        if result.status == 0 and document.is_held:
            how = f"{document.name} was on hold, and could be deleted."
            raise BrokenPromiseError(Promise.DELETED_STAYS_DELETED, how)
        if result.status == 0 or (was_listed and document.id not in world.archive.documents()):
            document.is_deleted = True

    def __str__(self) -> str:
        return f"Delete document {self.document}."


@dataclass(frozen=True)
class Renew(Step):
    document: int
    weight = 0.3
    among: ClassVar = {"document": _ANY}

    def take(self, world: World) -> None:
        if document := _kept_document(world, self.document):
            world.command("renew", document.id)

    def __str__(self) -> str:
        return f"Run `renew` for document {self.document}."


@dataclass(frozen=True)
class ChangeSetting(Step):
    name: str
    among: ClassVar = {"name": ["renew_with", "providers", "two_providers", "digest"]}

    def take(self, world: World) -> None:
        setup = world.setup
        others: dict[str, Any] = {
            "renew_with": RECORDS if setup.renew_with == TIMESTAMPS else TIMESTAMPS,
            "providers": PROVIDERS[::-1] if setup.providers == PROVIDERS else PROVIDERS,
            "two_providers": not setup.two_providers,
            "digest": "sha384" if setup.digest == "sha512" else "sha512",
        }
        world.setup, world.is_calm = replace(setup, **{self.name: others[self.name]}), False
        world.archive.configure(world.setup)
        world.model.disturbed()

    def __str__(self) -> str:
        if self.name == "providers":
            return "Name the second provider in the settings or, if both are there, swap them."
        return f"Change the setting `{self.name}`."


@dataclass(frozen=True)
class EndHash(Step):
    after: timedelta
    weight = 0.4
    among: ClassVar = {"after": [3 * YEAR, 200 * DAY]}

    def take(self, world: World) -> None:
        path = world.place / "policy.json"
        if world.setup.post_quantum or path.exists():  # ML-DSA's tokens need that hash
            return
        document = json.loads(shipped("default"))
        policy = document["SecuritySuitabilityPolicy"]
        policy["PolicyIssueDate"] = f"{world.now:%Y-%m-%d}"
        entries = {each["AlgorithmIdentifier"]["Name"]: each for each in policy["Algorithm"]}
        end = f"{world.now + self.after:%Y-%m-%d}"
        entries["SHA-512"]["Evaluation"] = [{"Validity": {"End": end}}]
        path.write_text(json.dumps(document))
        world.command("policy", "load", path)

    def __str__(self) -> str:
        return f"Load a policy that ends SHA-512 in {in_words(self.after)}."


@dataclass(frozen=True)
class FollowAdvice(Step):
    def take(self, world: World) -> None:
        for item in (world.archive.status() or {"todo": []})["todo"]:
            if item["can_acknowledge"]:
                world.command("acknowledge", "--cause", item["cause"], "--reason", "as advised")
            elif "verify --repair" in item["remedy"]:
                world.command("verify", "--repair")

    def __str__(self) -> str:
        return "Acknowledge or repair what the to-do list says to."


@dataclass(frozen=True)
class BackUp(Step):
    def take(self, world: World) -> None:
        world.backup = world.archive.back_up(), deepcopy(world.model)

    def __str__(self) -> str:
        return "Back up the store and the database."


def _remember_deadline(world: World) -> None:
    deadlines = world.archive.next_deadline(), world.remembered_deadline
    world.remembered_deadline = min(filter(None, deadlines), default=None)
    world.is_calm = False


@dataclass(frozen=True)
class Restore(Step):
    what: str
    has_replica: bool
    weight = 2
    among: ClassVar = {
        "what": ["database", "store and the database", "store and the database", "store"],
        "has_replica": [True, False],
    }

    def take(self, world: World) -> None:
        if world.backup is None or (self.what == "store" and not world.is_replica_current):
            return
        _remember_deadline(world)
        if not self.has_replica:
            ReplicaAway().take(world)
        backup, model = world.backup
        if "database" in self.what:
            world.archive.restore_database(backup)
        if "store" in self.what:
            for key in world.archive.harmed:
                del world.faults[key]
            world.archive.restore_store(backup)
            for key in world.archive.harmed:
                world.begin_fault(key, partial(_put_back, world, key))
            if not world.is_replica_current:
                world.model.restored(model)
                world.may_have_gaps |= world.setup.replica
        world.model.disturbed()
        operator.checked_pass(world)  # until then, the manual says, `list` shows the old states

    def __str__(self) -> str:
        alone = "" if self.has_replica else ", with no replica mounted"
        return f"Restore the {self.what} from the backup, and run a pass{alone}."


# Faults


@dataclass(frozen=True)
class TsaDown(Step):
    provider: str
    weight = 2
    among: ClassVar = {"provider": [*PROVIDERS, PROVIDERS[0]]}

    def take(self, world: World) -> None:
        world.pki.set_tsa_down(self.provider, True)
        world.begin_fault(str(self), partial(world.pki.set_tsa_down, self.provider, False))

    def __str__(self) -> str:
        return f"The {self.provider} provider's TSA goes down."


@dataclass(frozen=True)
class CaDown(Step):
    provider: str
    weight = 1.5
    among: ClassVar = {"provider": [*PROVIDERS, SIGNERS]}

    def take(self, world: World) -> None:
        world.pki.set_ca_down(self.provider, True)
        world.begin_fault(str(self), partial(world.pki.set_ca_down, self.provider, False))

    def __str__(self) -> str:
        whose = "signers'" if self.provider == SIGNERS else f"{self.provider} provider's"
        return f"The {whose} CAs stop answering."


@dataclass(frozen=True)
class RevokeTsa(Step):
    provider: str
    reason: str
    among: ClassVar = {
        "provider": PROVIDERS,
        "reason": ["key_compromise", "key_compromise", "ca_compromise", "cessation_of_operation"],
    }

    def take(self, world: World) -> None:
        if world.now > world.last_pass + 2 * DAY:  # those that were left out may have had work
            operator.checked_pass(world)
        keys = world.pki.revoke_tsas(self.provider, self.reason)
        if self.reason != "cessation_of_operation":
            world.model.tsas_stolen(keys, world.now)
        world.has_revocations, world.is_calm = True, False
        world.advance(HOUR)

    def __str__(self) -> str:
        reason = self.reason.replace("_", " ")
        what = "CAs" if self.reason == "ca_compromise" else "TSAs"
        return f"The {self.provider} provider's {what} are revoked for {reason}, and replaced."


@dataclass(frozen=True)
class RevokeSigner(Step):
    document: int
    weight = 0.7
    among: ClassVar = {"document": _ANY}

    def take(self, world: World) -> None:
        document = _kept_document(world, self.document)
        if document and (key := document.signatures[-1].key).ends > world.now:
            world.pki.revoke_signer(world.signers[key])
            world.model.signer_stolen(key, world.now)
            world.has_revocations, world.is_calm = True, False
            world.advance(HOUR)

    def __str__(self) -> str:
        return f"The last signer of document {self.document} is revoked."


@dataclass(frozen=True)
class DistrustSigners(Step):
    weight = 0.4

    def take(self, world: World) -> None:
        if str(self) in world.faults:
            return
        roots = {each: each.read_bytes() for each in world.anchors.glob(f"{SIGNERS}-*")}
        for path in roots:
            path.unlink()

        def trust_again() -> None:
            for path, certificate in roots.items():
                path.write_bytes(certificate)

        world.begin_fault(str(self), trust_again)

    def __str__(self) -> str:
        return "The signers' roots are taken out of the trusted folder."


def _put_back(world: World, key: str) -> None:
    world.archive.put_back(key)
    world.needs_verify = True


@dataclass(frozen=True)
class HarmFile(Step):
    kind: str
    from_last: int
    is_damaged: bool
    weight = 3
    among: ClassVar = {
        "kind": [*_STORED_FILES, "hash tree", "hash tree", "hash tree", "revision"],
        "from_last": [0, 0, 0, 1, 1, 2, 3, 5, 8],
        "is_damaged": [False, False, True],
    }

    def take(self, world: World) -> None:
        if key := _one_of(world.archive.files(_STORED_FILES[self.kind])[::-1], self.from_last):
            world.trace(f"  {key}")
            world.archive.harm(key, is_damaged=self.is_damaged)
            if self.kind in ("hash tree", "piece of validation data"):
                world.model.records_away()
            world.begin_fault(key, partial(_put_back, world, key))

    def __str__(self) -> str:
        which = f"{self.kind} {self.from_last} before the last"
        which = which if self.from_last else f"last {self.kind}"
        return f"In the store, the {which} {'is damaged' if self.is_damaged else 'goes missing'}."


@dataclass(frozen=True)
class ReplicaAway(Step):
    def take(self, world: World) -> None:
        if world.setup.replica and _REPLICA_AWAY not in world.faults:
            world.archive.set_replica_away(True)
            world.begin_fault(_REPLICA_AWAY, partial(world.archive.set_replica_away, False))

    def __str__(self) -> str:
        return "The replica is unmounted."


@dataclass(frozen=True)
class LoseDatabase(Step):
    def take(self, world: World) -> None:
        _remember_deadline(world)
        if _REPLICA_AWAY in world.faults:  # `rebuild` asks for it
            world.mend(_REPLICA_AWAY)
        promises.lose_database(world)

    def __str__(self) -> str:
        return "The database is lost, and `rebuild` is run."


@dataclass(frozen=True)
class FailWrite(Step):
    failure: Failure
    write: int
    weight = 2
    among: ClassVar = {"failure": [*Failure, Failure.CRASH_BEFORE], "write": range(1, 25)}

    def take(self, world: World) -> None:
        world.archive.writes.failure, world.archive.writes.left = self.failure, self.write

    def __str__(self) -> str:
        return f"Counting from now, {self.failure} write {self.write}."


@dataclass(frozen=True)
class Mend(Step):
    fault: int
    weight = 3
    among: ClassVar = {"fault": range(4)}

    def take(self, world: World) -> None:
        if what := _one_of(list(world.faults), self.fault):
            world.mend(what)

    def __str__(self) -> str:
        return f"Of the faults that are on, number {self.fault} ends."


ALWAYS: list[type[Step]] = [Add, WaitYears, WaitUntilDue, Mend, Review]
CHORES: list[type[Step]] = [
    *(Neglect, Countersign, Hold, Delete, Renew, ChangeSetting, EndHash, FollowAdvice, Restore)
]
FAULTS: list[type[Step]] = [
    *(TsaDown, CaDown, RevokeTsa, RevokeSigner, DistrustSigners),
    *(HarmFile, ReplicaAway, LoseDatabase, FailWrite),
]
