"""What a revision does for XML signatures (EN 319 142-2, clause 6).

An embedded file is augmented in itself, once, while no PDF signature or time-stamp forbids it.
A form's signatures stay as they are, and their validation data is listed in the DSS.
"""

from collections.abc import Callable, Iterable
from datetime import timedelta
from functools import partial

from preservation.archive.memos import ValidationCache
from preservation.errors import UnreadableError
from preservation.evidence.cms import read_token
from preservation.evidence.judgement import Assessment, Judgement, Stamp
from preservation.evidence.model import ValidationItem, XmlPlace, XmlTrait
from preservation.pdf.reader import Document
from preservation.pdf.reembedding import augmentable_files
from preservation.pdf.stamping import Draft, XmlUpkeep, draft_revision
from preservation.worker.bench import Bench
from preservation.worker.purchase import Demand, Stampable, buy

KEEP_TOKEN = timedelta(days=7)


def prepare_revision(
    bench: Bench, document: Document, judgement: Judgement
) -> Callable[[int], Draft]:
    """What `buy` needs for the document time-stamp. Archive time-stamps are bought on the way."""
    files = []
    inside: set[ValidationItem] = set()
    for part, original in augmentable_files(document.evidence, document.revision):
        data, items = _augment_file(bench, original, judgement)
        if data != original:
            files.append((part.streams[0], data))
            inside |= items
    forms = [each for each in judgement.assessments if each.signature.sub_filter == XmlPlace.XFA]
    # EN 319 142-1, 5.4.2.3: a VRI never records a validation that did not succeed.
    vri = {each.signature.vri_key: _used([each]) for each in forms if not each.check.faults}
    upkeep = XmlUpkeep(files, vri, has_signed_form=bool(forms))
    for_dss = [item for item in judgement.to_embed if item not in inside]
    return partial(draft_revision, document.revision, for_dss, xml=upkeep)


def _augment_file(
    bench: Bench, original: bytes, judgement: Judgement
) -> tuple[bytes, set[ValidationItem]]:
    """The XML with every signature augmented that can be, and the data that went into it."""
    from preservation.xades.augment import Augmentation  # slow to import, and rarely needed
    from preservation.xades.comparison import is_augmentation
    from preservation.xades.reader import read_signatures

    data, signatures = original, read_signatures(original)
    added: set[ValidationItem] = set()
    for index, signature in enumerate(signatures):
        if signature.signed.fault or XmlTrait.NESTED in signature.traits:
            continue
        # Its archive time-stamp covers its countersignatures, so their data goes with it.
        family = {signature.identity}
        for follower in signatures[index + 1 :]:
            if XmlTrait.NESTED not in follower.traits:
                break
            family.add(follower.identity)
        used = _used(each for each in judgement.assessments if each.signature.identity in family)
        items = [item for item in used if item not in signature.carried]
        try:
            draft = Augmentation(data, index, items)
        except UnreadableError:
            continue  # the document time-stamp protects it as it is
        token, stamp = _archive_stamp(bench, draft)
        present = {*signature.carried, *items, *stamp.token.signed.carried}
        lacking = [item for item in dict.fromkeys(stamp.check.used) if item not in present]
        data = draft.complete(token, lacking)
        added.update(items)
    # Read-back would refuse the whole revision, and the document would go unstamped.
    return (data, added) if is_augmentation(original, data) else (original, set())


def _archive_stamp(bench: Bench, draft: Stampable) -> tuple[bytes, Stamp]:
    """The token is kept until it is stored, in case the document time-stamp cannot be had now.

    Otherwise each new try would pay for it again, and under a tight rate limit never get further.
    """
    cache = ValidationCache(bench.repository.database)
    key = f"archive-time-stamp {draft.imprint('sha256').hex()}"
    if kept := cache.get(key):
        stamp = bench.check_token(read_token(kept, draft.imprint)).result
        if stamp.time:
            return kept, stamp
    purchase = buy(bench, lambda _room: draft, Demand())  # XML needs no room set aside
    cache.put(key, purchase.reply.der, bench.clock.now() + KEEP_TOKEN)
    return purchase.reply.der, purchase.stamp


def _used(assessments: Iterable[Assessment]) -> list[ValidationItem]:
    checks = (check for each in assessments for check in each.checks)
    return list(dict.fromkeys(item for check in checks for item in check.used))
