"""Chooses and completes the evidence records that go out with a revision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from preservation.archive.database.queries import NotFoundError
from preservation.archive.repository import Repository
from preservation.archive.trees.document_records import DocumentRecords, WholeRecord
from preservation.archive.trees.tree_reader import TreeReader
from preservation.content import Content
from preservation.errors import BlockedError
from preservation.evidence.model import Evidence
from preservation.evidence.signatures.judgement import Judgement
from preservation.formats.evidence_records import syntax
from preservation.formats.evidence_records.completion import completed_token, with_last_token
from preservation.formats.registry import read_file
from preservation.worker.renewal.by_record import data_to_keep, judge_record
from preservation.worker.validation import Validator


@dataclass(frozen=True)
class Proof:
    revision: int
    content: Content
    record: bytes | None  # None while this revision waits for its tree
    # The records of earlier revisions that its verdict needs too, by the size of each revision.
    earlier: dict[int, bytes]
    faults: int  # signatures that do not pass with `record` alone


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
        own = [each for each in found if each.facts.size == content.size]
        evidence = self._evidence(content)
        judged = {id(each): self._judge(evidence, [each]) for each in own}
        chosen = sorted(own, key=lambda each: _flaws(judged[id(each)]))[:1]
        faults = len((judged[id(chosen[0])] if chosen else self._judge(evidence, [])).faults)
        others = [each for each in reversed(found) if each not in chosen]
        earlier = self._needed(evidence, chosen, others) if faults and others else []
        return Proof(
            records.revision,
            content,
            self._encoded(chosen[0]) if chosen else None,
            {each.facts.size: self._encoded(each) for each in earlier},
            faults,
        )

    def best(self, document_id: str, revision: int | None = None) -> Proof:
        """With a record. Unless one is named, the latest revision that needs no other record."""
        proofs = [self.of_revision(document_id, revision)]
        while revision is None and proofs[-1].revision and not _stands_alone(proofs[-1]):
            proofs.append(self.of_revision(document_id, proofs[-1].revision - 1))
        recorded = [each for each in proofs if each.record]
        if not recorded:
            which = "It has" if revision is None else f"Revision {revision} has"
            raise NotFoundError(
                f"{which} no evidence record. A pass makes one for each new revision within a day."
            )
        return min(recorded, key=lambda each: each.faults)

    def _needed(
        self, evidence: Evidence, chosen: list[WholeRecord], others: list[WholeRecord]
    ) -> list[WholeRecord]:
        """The fewest of the others with which it passes as far as with all."""
        least = len(self._judge(evidence, [*chosen, *others]).faults)
        if len(self._judge(evidence, chosen).faults) <= least:
            return []
        for each in reversed(others):
            without = [other for other in others if other is not each]
            if len(self._judge(evidence, [*chosen, *without]).faults) <= least:
                others = without
        return others

    def _evidence(self, content: Content) -> Evidence:
        try:
            return read_file(content, self._passwords).evidence
        except BlockedError:  # its record proves its bytes all the same
            return Evidence(content.size)

    def _judge(self, evidence: Evidence, records: Sequence[WholeRecord]) -> Judgement:
        facts = tuple(each.facts for each in records)
        return self._validator.evaluate(replace(evidence, records=facts)).judgement

    def _encoded(self, record: WholeRecord) -> bytes:
        items = data_to_keep(judge_record(self._validator, record.facts))
        token = completed_token(record.chains[-1][-1].token, items)
        return syntax.encode(with_last_token(record.chains, token))


def _flaws(judgement: Judgement) -> tuple[int, bool, float]:
    """Others reject a record in which any token fails. Of two sound ones, the older proves more."""
    [record] = judgement.records
    is_broken = not all(stamp.time for stamp in record.stamps)
    return len(judgement.faults), is_broken, (record.time or judgement.now).timestamp()


def _stands_alone(proof: Proof) -> bool:
    return proof.record is not None and not proof.earlier
