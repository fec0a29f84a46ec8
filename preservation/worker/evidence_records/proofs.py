"""Chooses and completes the evidence records that go out with a revision.

The choice goes by the very bytes that go out, since whoever gets them has none of our cached data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

from preservation.archive.documents.queries import NotFoundError
from preservation.archive.evidence_records.document_records import DocumentRecords, WholeRecord
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.export.evidence_records import Outgoing
from preservation.archive.repository import Repository
from preservation.basics.content import Content
from preservation.basics.errors import BlockedError
from preservation.evidence.evidence_records import data_for_last_token
from preservation.evidence.model import Evidence, EvidenceRecord
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.walk import judge
from preservation.formats.evidence_records import syntax
from preservation.formats.evidence_records.completion import completed_token, with_last_token
from preservation.formats.evidence_records.reader import read_chains
from preservation.formats.file_types import TypedContent
from preservation.formats.registry import read_document
from preservation.worker.validation import Validator


class Shortfall(NamedTuple):
    """The less, the better."""

    faults: int  # signatures that do not pass
    earliness: float  # of the end of its protection


@dataclass(frozen=True, kw_only=True)
class Proof(Outgoing):
    """Its `earlier` records are those that its verdict needs too."""

    shortfall: Shortfall


@dataclass(frozen=True, eq=False)
class _Outgoing:
    data: bytes
    facts: EvidenceRecord


class Proofs:
    """It contacts no one: a record's newest token gets the validation data that passes have kept."""

    def __init__(
        self, repository: Repository, passwords: Sequence[str], validator: Validator
    ) -> None:
        self._repository, self._passwords, self._validator = repository, passwords, validator
        self._reader = TreeReader(repository)

    def of_revision(self, document_id: str, revision: int | None = None) -> Proof:
        """None is the current one."""
        records = DocumentRecords.at_revision(self._repository, self._reader, document_id, revision)
        found, content = records.read(), records.content
        if records.unreadable:
            raise records.unreadable[0]
        evidence = self._evidence(content)
        own = [self._completed(each, content) for each in found if each.facts.size == content.size]
        chosen = [min(own, key=partial(self._rank, evidence))] if len(own) > 1 else own
        earlier = []
        if not (chosen and self._is_enough(evidence, chosen[0])):
            older = (self._completed(each, content) for each in found[len(own) :])
            others = [*(each for each in own if each not in chosen), *older]
            earlier = self._needed(evidence, chosen, others)
        return Proof(
            records.revision,
            content,
            chosen[0].data if chosen else None,
            {each.facts.size: each.data for each in earlier},
            shortfall=self._shortfall(evidence, [*chosen, *earlier]),
        )

    def best(self, document_id: str, revision: int | None = None) -> Proof:
        """With a record. Unless one is named, an earlier revision that proves as much with one
        record is preferred to the current one with several: other validators take only one.
        """
        proofs = [self.of_revision(document_id, revision)]
        while revision is None and proofs[-1].revision and not _replaces(proofs[-1], proofs[0]):
            proofs.append(self.of_revision(document_id, proofs[-1].revision - 1))
        if _replaces(proofs[-1], proofs[0]):
            return proofs[-1]
        if not (recorded := [each for each in proofs if each.record]):
            which = "It has" if revision is None else f"Revision {revision} has"
            raise NotFoundError(
                f"{which} no evidence record. A pass makes one for each new revision within a day."
            )
        return min(recorded, key=lambda each: each.shortfall)

    def _needed(
        self, evidence: Evidence, chosen: list[_Outgoing], others: list[_Outgoing]
    ) -> list[_Outgoing]:
        """As few of the others as prove as much as all."""
        least = self._shortfall(evidence, [*chosen, *others])
        if self._shortfall(evidence, chosen) <= least:
            return []
        for each in list(others):
            without = [other for other in others if other is not each]
            if self._shortfall(evidence, [*chosen, *without]) <= least:
                others = without
        return others

    def _evidence(self, content: TypedContent) -> Evidence:
        try:
            return read_document(content, self._passwords).evidence
        except BlockedError:  # its record proves its bytes all the same
            return Evidence(content.size)

    def _completed(self, record: WholeRecord, content: Content) -> _Outgoing:
        size = record.facts.size
        items = data_for_last_token(self._validator.validate_record(record.facts).judgement)
        chains = with_last_token(record.chains, completed_token(record.chains[-1][-1].token, items))
        facts = read_chains(chains, lambda name: content.digest(name, [(0, size)]), size)
        return _Outgoing(syntax.encode(chains), facts)

    def _judgements(self, evidence: Evidence, records: Sequence[_Outgoing]) -> list[Judgement]:
        """As it looks offline, and to someone who knows of the revocations that we know of."""
        evidence = replace(evidence, records=tuple(each.facts for each in records))
        rules, now, known = (
            self._validator.rules,
            self._validator.clock.now(),
            self._validator.known_data,
        )
        views = [[], known] if known else [[]]
        return [judge(evidence, rules, now, each, offline=True) for each in views]

    def _shortfall(self, evidence: Evidence, records: Sequence[_Outgoing]) -> Shortfall:
        return max(
            Shortfall(len(each.faults), -each.limit.at.timestamp() if each.limit else 0)
            for each in self._judgements(evidence, records)
        )

    def _is_enough(self, evidence: Evidence, record: _Outgoing) -> bool:
        """Every signature passes with it, for as long as its newest token lasts."""
        return all(
            not each.faults and each.limit in each.record_stamps[-1].check.limits
            for each in self._judgements(evidence, [record])
        )

    def _rank(self, evidence: Evidence, record: _Outgoing) -> tuple[int, bool, datetime]:
        """Others reject a record in which any token fails. Of two sound ones, the older proves more."""
        judgement = self._judgements(evidence, [record])[-1]
        is_broken = not all(stamp.time for stamp in judgement.record_stamps)
        return len(judgement.faults), is_broken, judgement.records[0].time or judgement.now


def _replaces(proof: Proof, current: Proof) -> bool:
    return proof.record is not None and not proof.earlier and proof.shortfall <= current.shortfall
