"""What a revision does for XML signatures (EN 319 142-2, clause 6).

An embedded file is augmented in itself, once, while no PDF signature or time-stamp forbids it.
A form's signatures stay as they are, and their validation data is listed in the DSS.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import takewhile

from preservation.errors import UnreadableError
from preservation.evidence.findings import Indication
from preservation.evidence.model import Evidence, ValidationItem, XmlPlace, XmlTrait
from preservation.evidence.signatures.assessments import Assessment
from preservation.evidence.signatures.judgement import Judgement
from preservation.formats.interface import InnerTimestamper
from preservation.formats.pdf.embedded import xades
from preservation.formats.pdf.embedded.files import MAX_XML, EmbeddedFile
from preservation.formats.pdf.embedded.reembedding import augmentable_files
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.stamping import Draft, XmlUpkeep, draft_revision
from preservation.x509.certificate import fingerprint

_TOKEN_ROOM = 12 << 10


def prepare_revision(
    revision: PdfRevision, evidence: Evidence, judgement: Judgement, timestamper: InnerTimestamper
) -> Callable[[int], Draft]:
    """Drafts the revision for a document time-stamp. Archive time-stamps are bought on the way."""
    files = []
    inside: set[ValidationItem] = set()
    for part, original in _files_to_augment(revision, evidence):
        data, items = _augment_file(original, judgement, timestamper)
        if data != original:
            files.append((part.streams[0], data))
            inside |= items
    forms = [each for each in judgement.assessments if each.signature.sub_filter == XmlPlace.XFA]
    # EN 319 142-1, 5.4.2.3: a VRI never records a validation that did not succeed.
    vri = {each.signature.vri_key: _used([each]) for each in forms if not each.check.faults}
    upkeep = XmlUpkeep(files, vri, has_signed_form=bool(forms))
    for_dss = [item for item in judgement.to_embed if item not in inside]
    return partial(draft_revision, revision, for_dss, xml=upkeep)


def _files_to_augment(
    revision: PdfRevision, evidence: Evidence
) -> list[tuple[EmbeddedFile, bytes]]:
    """None if there is a detached signature: it may be over the very bytes of one of them."""
    faults = filter(None, (each.signed.fault for each in evidence.signatures))
    if any(each.indication is Indication.SIGNED_DATA_NOT_FOUND for each in faults):
        return []
    return augmentable_files(evidence, revision)


def _augment_file(
    original: bytes, judgement: Judgement, timestamper: InnerTimestamper
) -> tuple[bytes, set[ValidationItem]]:
    """The XML with every signature augmented that can be, and the data that went into it."""
    data, signatures = original, xades.read_signatures(original)
    added: set[ValidationItem] = set()
    for index, signature in enumerate(signatures):
        if signature.signed.fault or XmlTrait.NESTED in signature.traits:
            continue
        # Its archive time-stamp covers its countersignatures, so their data goes with it.
        nested = takewhile(lambda each: XmlTrait.NESTED in each.traits, signatures[index + 1 :])
        family = {each.identity for each in (signature, *nested)}
        used = _used(each for each in judgement.assessments if each.signature.identity in family)
        name = f"{fingerprint(original)}#{index}"
        items = timestamper.kept_data(name)
        if items is None:
            items = [item for item in used if item not in signature.carried]
        if len(data) + 2 * (_TOKEN_ROOM + sum(len(item.der) for item in items)) > MAX_XML:
            continue  # with them in base64, it could be too large to be read back
        try:
            draft = xades.Augmentation(data, index, items)
        except UnreadableError:
            continue  # the document time-stamp protects it as it is
        if (bought := timestamper.stamp(name, draft, items)) is None:
            return original, set()
        token, stamp = bought
        present = {*signature.carried, *items, *stamp.token.signed.carried}
        lacking = [item for item in dict.fromkeys(stamp.check.used) if item not in present]
        data = draft.complete(token, lacking)
        added.update(items)
    # Read-back would refuse the whole revision, and the document would go unstamped.
    is_sound = data != original and len(data) <= MAX_XML and xades.is_augmentation(original, data)
    return (data, added) if is_sound else (original, set())


def _used(assessments: Iterable[Assessment]) -> list[ValidationItem]:
    checks = (check for each in assessments for check in each.checks)
    return list(dict.fromkeys(item for check in checks for item in check.used))
