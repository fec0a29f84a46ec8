"""Augments every signature of an XML document that can be: what each gets, and in which order."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

from preservation.basics.errors import UnreadableError
from preservation.evidence.model import Signature, ValidationItem, XmlTrait
from preservation.evidence.signatures.assessments import Assessment, Stamp
from preservation.evidence.signatures.judgement import Judgement
from preservation.formats.interface import InnerTimestamper
from preservation.formats.xades.augment import ArchiveStampDraft, SignatureStampDraft, with_data
from preservation.formats.xades.reader import read_signatures
from preservation.formats.xml_bytes import MAX_XML
from preservation.x509.certificate import fingerprint

_TOKENS_ROOM = 24 << 10  # for two


@dataclass
class Augmented:
    data: bytes
    items: set[ValidationItem] = field(default_factory=set)  # that went under its archive stamps
    obstacles: list[str] = field(default_factory=list)  # why signatures stayed as they were


def with_stamps(
    original: bytes, judgement: Judgement, timestamper: InnerTimestamper
) -> Augmented | None:
    """With time-stamps and validation data. None if the timestamper has no token to give."""
    result = Augmented(original)
    for index, signature, lacking in _candidates(original, judgement, result.obstacles):
        name = f"{fingerprint(original)}#{index}"
        try:
            _require_room(result.data, lacking)
            draft = ArchiveStampDraft(result.data, index, lacking)
        except UnreadableError as error:
            result.obstacles.append(str(error))
            continue
        data, items, stamps = result.data, lacking, []
        # After an archive time-stamp, a signature time-stamp would prove nothing new.
        if not signature.signature_stamps and not signature.archive_stamps:
            first = SignatureStampDraft(data, index)
            if (bought := timestamper.stamp(f"{name} signature", first, ())) is None:
                return None
            data, stamps = first.complete(bought[0], ()), [bought[1]]
            items = [*items, *_lacking_for(stamps, [*signature.validation_data, *items])]
        if (kept := timestamper.kept_data(name)) is not None:
            items = list(kept)
        if (data, items) != (result.data, lacking):
            draft = ArchiveStampDraft(data, index, items)
        if (bought := timestamper.stamp(name, draft, items)) is None:
            return None
        token, stamp = bought
        result.data = draft.complete(
            token, _lacking_for([*stamps, stamp], [*signature.validation_data, *items])
        )
        result.items.update(items)
    return result


def with_data_alone(original: bytes, judgement: Judgement) -> Augmented:
    result = Augmented(original)
    for index, _, lacking in _candidates(original, judgement, result.obstacles):
        if lacking:
            _add_data(result, index, lacking)
    return result


def add_remaining(result: Augmented, items: Sequence[ValidationItem]) -> bool:
    """Gives those that the XML still lacks to the last signature that takes them, if any does."""
    signatures = read_signatures(result.data)
    held = {item for each in signatures for item in each.validation_data}
    remaining = [item for item in items if item not in held]
    return not remaining or any(
        _add_data(result, index, remaining)
        for index, each in reversed(list(enumerate(signatures)))
        if not each.signed.fault and XmlTrait.NESTED not in each.traits
    )


def used_by(assessments: Iterable[Assessment]) -> list[ValidationItem]:
    checks = (check for each in assessments for check in each.checks)
    return list(dict.fromkeys(item for check in checks for item in check.used))


def _candidates(
    data: bytes, judgement: Judgement, obstacles: list[str]
) -> Iterator[tuple[int, Signature, list[ValidationItem]]]:
    """The signatures that verify, each with its number and the validation data that it lacks."""
    signatures = read_signatures(data)
    for index, signature in enumerate(signatures):
        if XmlTrait.NESTED in signature.traits:
            continue
        if signature.signed.fault:
            obstacles.append("A signature that does not verify is left as it is")
            continue
        # Its archive time-stamp covers its countersignatures, so their data goes with it.
        nested = takewhile(lambda each: XmlTrait.NESTED in each.traits, signatures[index + 1 :])
        family = {each.identity for each in (signature, *nested)}
        used = used_by(each for each in judgement.assessments if each.signature.identity in family)
        yield index, signature, [item for item in used if item not in signature.validation_data]


def _add_data(result: Augmented, index: int, items: Sequence[ValidationItem]) -> bool:
    try:
        _require_room(result.data, items)
        result.data = with_data(result.data, index, items)
    except UnreadableError as error:
        result.obstacles.append(str(error))
        return False
    return True


def _lacking_for(stamps: list[Stamp], held: Sequence[ValidationItem]) -> list[ValidationItem]:
    present = {*held, *(item for each in stamps for item in each.token.signed.validation_data)}
    used = dict.fromkeys(item for each in stamps for item in each.check.used)
    return [item for item in used if item not in present]


def _require_room(data: bytes, items: Sequence[ValidationItem]) -> None:
    """With them in base64, it could be too large to be read back."""
    if len(data) + 2 * (_TOKENS_ROOM + sum(len(item.der) for item in items)) > MAX_XML:
        raise UnreadableError(f"It could grow beyond {MAX_XML >> 20} MiB, the limit")
