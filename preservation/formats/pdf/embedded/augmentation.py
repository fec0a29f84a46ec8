"""What a revision does for XML signatures (EN 319 142-2, clause 6).

An embedded file is augmented in itself, once, while no PDF signature or time-stamp forbids it.
A form's signatures stay as they are, and their validation data is listed in the DSS.
"""

from collections.abc import Callable
from functools import partial

from preservation.evidence.findings import Indication
from preservation.evidence.model import Evidence, ValidationItem, XmlPlace
from preservation.evidence.signatures.judgement import Judgement
from preservation.formats.interface import InnerTimestamper
from preservation.formats.pdf.embedded import xades
from preservation.formats.pdf.embedded.files import EmbeddedFile
from preservation.formats.pdf.embedded.reembedding import augmentable_files
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.stamping import Draft, XmlUpkeep, draft_revision
from preservation.formats.xml_bytes import MAX_XML


def prepare_revision(
    revision: PdfRevision, evidence: Evidence, judgement: Judgement, timestamper: InnerTimestamper
) -> Callable[[int], Draft]:
    """Drafts the revision for a document time-stamp. The XML's own stamps are bought on the way."""
    files = []
    inside: set[ValidationItem] = set()
    for part, original in _files_to_augment(revision, evidence):
        data, items = _augment_file(original, judgement, timestamper)
        if data != original:
            files.append((part.streams[0], data))
            inside |= items
    forms = [each for each in judgement.assessments if each.signature.sub_filter == XmlPlace.XFA]
    # EN 319 142-1, 5.4.2.3: a VRI never records a validation that did not succeed.
    passing = [each for each in forms if not each.check.faults]
    vri = {each.signature.vri_key: xades.used_by([each]) for each in passing}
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
    result = xades.with_stamps(original, judgement, timestamper)
    if result is None or result.data == original:
        return original, set()  # the document time-stamp protects it as it is
    # Read-back would refuse the whole revision, and the document would go unstamped.
    is_sound = len(result.data) <= MAX_XML and xades.is_augmentation(original, result.data)
    return (result.data, result.items) if is_sound else (original, set())
