"""Which counting time-stamp is the earliest over a signature, a token or some validation data."""

from collections.abc import Iterable, Iterator

from preservation.evidence.model import Signed, ValidationItem
from preservation.evidence.signatures.assessments import Assessment, Stamp
from preservation.evidence.signatures.judgement import Judgement


def first_of(stamps: Iterable[Stamp]) -> Stamp | None:
    times = {each: each.time for each in stamps if each.time}
    return min(times, key=times.__getitem__, default=None)


def over_entry(judgement: Judgement, entry: Assessment) -> Stamp | None:
    """Over a signature or a document time-stamp."""
    later = _over_position(judgement, entry, entry.signature.position)
    return first_of([*entry.proving_stamps, *later])


def over_inner_stamp(judgement: Judgement, entry: Assessment, stamp: Stamp) -> Stamp | None:
    signature, token = entry.signature, stamp.token
    index = next(n for n, each in enumerate(signature.inner_stamps) if each is token)
    archive = (each for each in entry.archive_stamps if each.token.stamps_covered > index)
    later = _over_position(judgement, entry, max(signature.position, token.position))
    return first_of([*archive, *later])


def over_record_stamp(judgement: Judgement, stamp: Stamp) -> Stamp | None:
    record = next(each for each in judgement.records if stamp in each.stamps)
    return first_of(record.stamps[record.stamps.index(stamp) + 1 :])


def over_item(
    judgement: Judgement, entry: Assessment | None, signed: Signed, item: ValidationItem
) -> Stamp | None:
    """`signed` was checked with the item, and belongs to `entry`, or else to an evidence record."""
    found: list[Stamp] = []
    files = _files_around(judgement, entry)
    for depth, (file, least) in enumerate(files):
        is_attached = any(item in inner.evidence.positions for inner, _ in files[depth + 1 :])
        if (position := least if is_attached else file.positions.get(item)) is not None:
            found += _reaching(file, max(position, least))
        for record in file.records:
            for number, stamp in enumerate(record.stamps):
                if item in stamp.token.signed.validation_data:
                    found += record.stamps[number + 1 :]
    source, _ = files[-1]
    archive = (stamp for each in source.assessments for stamp in each.archive_stamps)
    found += [each for each in archive if item in each.token.covers]
    if entry and signed is entry.signature.signed and item in signed.vouched:
        found += entry.proving_stamps
    return first_of(found)


def is_held(judgement: Judgement, entry: Assessment | None, item: ValidationItem) -> bool:
    source, _ = _files_around(judgement, entry)[-1]
    in_records = (item in each.items for each in judgement.evidence.records)
    return item in source.positions or any(in_records)


def _over_position(judgement: Judgement, entry: Assessment, position: int) -> Iterator[Stamp]:
    *outer, (source, _) = _files_around(judgement, entry)
    for file, least in (*outer, (source, position)):
        yield from _reaching(file, least)


def _files_around(judgement: Judgement, entry: Assessment | None) -> list[tuple[Judgement, int]]:
    """From the outermost to the one that holds it, each with the position of the next."""
    files = []
    for name in judgement.source_of(entry)[1] if entry else ():
        assert entry is not None
        files.append((judgement, judgement.position_of(entry)))
        judgement = judgement.attachments[name]
    return [*files, (judgement, 0)]


def _reaching(file: Judgement, position: int) -> Iterator[Stamp]:
    for each in file.assessments:
        if each.stamp and each.signature.end >= position:
            yield each.stamp
    for record in file.records:
        if record.record.end >= position:
            yield from record.stamps
