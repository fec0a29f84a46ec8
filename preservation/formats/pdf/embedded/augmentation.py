"""What a revision does for XML signatures (EN 319 142-2, clause 6).

An embedded file is augmented in itself, once, while no PDF signature or time-stamp forbids it.
A form's signatures stay as they are, and their validation data is listed in the DSS.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import takewhile

from preservation.errors import UnreadableError
from preservation.evidence.findings import Indication
from preservation.evidence.model import ValidationItem, XmlPlace, XmlTrait
from preservation.evidence.signatures.judgement import Assessment, Judgement, Stamp
from preservation.evidence.terms import ProblemKind
from preservation.formats.cms import read_token
from preservation.formats.pdf.embedded.files import MAX_XML, EmbeddedFile
from preservation.formats.pdf.embedded.reembedding import augmentable_files
from preservation.formats.pdf.reader import PdfDocument
from preservation.formats.pdf.stamping import Draft, XmlUpkeep, draft_revision
from preservation.worker.renewal.kept_tokens import KeptToken, keep_token, kept_token
from preservation.worker.services import Services
from preservation.worker.timestamping import (
    FIRST_ROOM,
    NoTokenError,
    Stampable,
    TokenRequirements,
    buy,
)
from preservation.x509.certificate import fingerprint


def prepare_revision(
    services: Services, document: PdfDocument, judgement: Judgement, *, is_urgent: bool = False
) -> Callable[[int], Draft]:
    """What `buy` needs for the document time-stamp. Archive time-stamps are bought on the way."""
    files = []
    inside: set[ValidationItem] = set()
    for part, original in _files_to_augment(document):
        try:
            data, items = _augment_file(services, original, judgement)
        except NoTokenError as error:
            if is_urgent and error.setback is ProblemKind.FAILED:
                continue  # an open document time-stamp may still be had, and protects it as it is
            raise
        if data != original:
            files.append((part.streams[0], data))
            inside |= items
    forms = [each for each in judgement.assessments if each.signature.sub_filter == XmlPlace.XFA]
    # EN 319 142-1, 5.4.2.3: a VRI never records a validation that did not succeed.
    vri = {each.signature.vri_key: _used([each]) for each in forms if not each.check.faults}
    upkeep = XmlUpkeep(files, vri, has_signed_form=bool(forms))
    for_dss = [item for item in judgement.to_embed if item not in inside]
    return partial(draft_revision, document.revision, for_dss, xml=upkeep)


def _files_to_augment(document: PdfDocument) -> list[tuple[EmbeddedFile, bytes]]:
    """None if there is a detached signature: it may be over the very bytes of one of them."""
    faults = filter(None, (each.signed.fault for each in document.evidence.signatures))
    if any(each.indication is Indication.SIGNED_DATA_NOT_FOUND for each in faults):
        return []
    return augmentable_files(document.evidence, document.revision)


def _augment_file(
    services: Services, original: bytes, judgement: Judgement
) -> tuple[bytes, set[ValidationItem]]:
    """The XML with every signature augmented that can be, and the data that went into it."""
    from preservation.formats.xades.augment import Augmentation  # slow to import, and rarely needed
    from preservation.formats.xades.comparison import is_augmentation
    from preservation.formats.xades.reader import read_signatures

    data, signatures = original, read_signatures(original)
    added: set[ValidationItem] = set()
    for index, signature in enumerate(signatures):
        if signature.signed.fault or XmlTrait.NESTED in signature.traits:
            continue
        # Its archive time-stamp covers its countersignatures, so their data goes with it.
        nested = takewhile(lambda each: XmlTrait.NESTED in each.traits, signatures[index + 1 :])
        family = {each.identity for each in (signature, *nested)}
        used = _used(each for each in judgement.assessments if each.signature.identity in family)
        name = f"{fingerprint(original)}#{index}"
        kept = kept_token(services, name)
        items = kept.items if kept else [item for item in used if item not in signature.carried]
        if len(data) + 2 * (FIRST_ROOM + sum(len(item.der) for item in items)) > MAX_XML:
            continue  # with them in base64, it could be too large to be read back
        try:
            draft = Augmentation(data, index, items)
        except UnreadableError:
            continue  # the document time-stamp protects it as it is
        token, stamp = _reused(services, draft, kept) or _bought(services, draft, name, items)
        present = {*signature.carried, *items, *stamp.token.signed.carried}
        lacking = [item for item in dict.fromkeys(stamp.check.used) if item not in present]
        data = draft.complete(token, lacking)
        added.update(items)
    # Read-back would refuse the whole revision, and the document would go unstamped.
    is_sound = data != original and len(data) <= MAX_XML and is_augmentation(original, data)
    return (data, added) if is_sound else (original, set())


def _reused(
    services: Services, draft: Stampable, kept: KeptToken | None
) -> tuple[bytes, Stamp] | None:
    if kept is None:
        return None
    stamp = services.check_token(read_token(kept.der, draft.imprint)).result
    return (kept.der, stamp) if stamp.time else None


def _bought(
    services: Services, draft: Stampable, name: str, items: Sequence[ValidationItem]
) -> tuple[bytes, Stamp]:
    purchase = buy(
        services, lambda _room: draft, TokenRequirements()
    )  # XML needs no room set aside
    keep_token(services, name, KeptToken(purchase.reply.der, items))
    return purchase.reply.der, purchase.stamp


def _used(assessments: Iterable[Assessment]) -> list[ValidationItem]:
    checks = (check for each in assessments for check in each.checks)
    return list(dict.fromkeys(item for check in checks for item in check.used))
