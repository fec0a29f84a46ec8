"""Whom the archive trusts, and the certificates that its documents still need."""

from collections import Counter

from fastapi import APIRouter, Response

from preservation.archive.documents.causes import hex_digits
from preservation.archive.trust import missing_anchors, own_anchors, supplying
from preservation.basics.errors import UsageError
from preservation.evidence.terms import TrustPurpose
from preservation.text import counted
from preservation.web.access.sessions import Notice
from preservation.web.pages.context import AdminForm, DepositorUpload, Reading

router = APIRouter()

_JUDGED_SOON = "The daemon now judges again whatever is not protected."


@router.get("/trust")
def trust_page(context: Reading) -> Response:
    repository = context.repository
    anchors = own_anchors.describe(own_anchors.anchors_in_force(repository))
    return context.page("trust.html", missing=missing_anchors.find(repository), anchors=anchors)


@router.get("/trust/{fingerprint}")
def certificate_page(context: Reading, fingerprint: str) -> Response:
    missing = missing_anchors.find(context.repository)
    names = Counter(each.info.name for each in missing)
    for each in missing:
        if each.info.fingerprint == fingerprint:
            return context.page(
                "certificate.html",
                certificate=each,
                shares_name=names[each.info.name] > 1,
                check_first=missing_anchors.CHECK_FIRST,
            )
    no_longer = "That certificate is trusted by now, or no document needs it any longer."
    return context.redirect("/trust", Notice("done", no_longer))


@router.post("/trust/anchors")
def trust_certificate(context: AdminForm) -> Response:
    purposes = [each for each in TrustPurpose if each in context.form.getlist("for")]
    if not purposes or not context.text("checked"):
        raise UsageError("Tick what it may vouch for, and that you have checked its fingerprint.")
    [anchor] = missing_anchors.trust(context.repository, [context.text("fingerprint")], purposes)
    done = f'"{anchor.name}" is trusted for {" and ".join(purposes)}. {_JUDGED_SOON}'
    return context.redirect("/trust", Notice("done", done))


@router.post("/trust/removal")
def remove_anchor(context: AdminForm) -> Response:
    fingerprint = hex_digits(context.text("fingerprint"))
    own_anchors.remove(context.repository, [fingerprint], list(TrustPurpose))
    done = "It is no longer trusted. Documents that rest on it are judged again."
    return context.redirect("/trust", Notice("done", done))


@router.post("/trust/supplied")
def supply(context: DepositorUpload) -> Response:
    file = context.file(supplying.MAX_SIZE)
    taken = supplying.supply(context.repository, file.filename or "The file", file.file.read())
    done = f"Took {counted(len(taken), 'item')}. {_JUDGED_SOON}"
    return context.redirect("/trust", Notice("done", done))
