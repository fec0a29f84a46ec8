"""A document's evidence records in one attempt: judging with them, and asking for new ones."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial

from preservation.archive.evidence_records.document_records import DocumentRecords
from preservation.archive.evidence_records.waiting_leaves import Waiting
from preservation.evidence.model import Evidence, EvidenceRecord, ValidationItem
from preservation.evidence.record_plan import NEEDS_RECORD, plan_by_record
from preservation.formats.interface import SignedFile
from preservation.formats.registry import file_type_of
from preservation.worker.validation import Evaluation, Validator


def is_kept_by_record(document: SignedFile, validator: Validator) -> bool:
    """As its normal way, and not because a document time-stamp could not be had."""
    return validator.strategy.by_record or not document.takes_timestamps


def with_records(
    document: SignedFile, records: Iterable[EvidenceRecord], validator: Validator
) -> Evidence:
    evidence = replace(document.evidence, records=tuple(records))
    if evidence.records and not is_kept_by_record(document, validator):
        return replace(evidence, warnings=(NEEDS_RECORD, *evidence.warnings))
    return evidence


def evaluate_with_records(
    document: SignedFile,
    records: DocumentRecords,
    validator: Validator,
    outside: Sequence[ValidationItem] = (),
) -> Evaluation:
    appends = file_type_of(document.content).appends
    planner = partial(plan_by_record, is_original=records.revision == 0, appends=appends)
    evidence = with_records(document, (each.facts for each in records.read()), validator)
    if records.revision and not appends:
        evidence = replace(evidence, is_rewritten=True)
    return validator.evaluate(evidence, outside, planner)


def judge_record(validator: Validator, record: EvidenceRecord) -> Evaluation:
    return validator.evaluate(Evidence(record.size, records=(record,)))


def data_to_keep(evaluation: Evaluation) -> list[ValidationItem]:
    """What must go into a record's last token, before the next one covers it."""
    judgement = evaluation.judgement.prospect
    used = (item for stamp in judgement.record_stamps for item in stamp.check.used)
    return [item for item in used if item not in evaluation.judgement.under_records]


def leaves_to_join(
    records: DocumentRecords,
    before: Sequence[Waiting],
    new: Collection[str],
    template: Waiting,
) -> list[Waiting]:
    """`new` are the revisions that should join. `template` has what all rows share."""
    known = {(each.subject, each.follows): each for each in before}
    found = []
    for subject, follows, size in records.lacking(template.hash, {*new, *(s for s, _ in known)}):
        row = template._replace(subject=subject, follows=follows)
        if old := known.get((subject, follows)):
            dates = [old.needed_by, row.needed_by]
            row = row._replace(since=old.since, needed_by=soonest(dates, row.since))
        digest = old.digest if old and old.hash == row.hash else records.digest(size, row.hash)
        found.append(row._replace(digest=digest))
    return found


def soonest(dates: Iterable[datetime | None], now: datetime) -> datetime | None:
    return min((each for each in dates if each and each > now), default=None)
