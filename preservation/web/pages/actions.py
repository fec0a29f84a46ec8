"""Acting on a selection: a page that shows it and asks, and the POST that does it."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from urllib.parse import urlencode

from fastapi import APIRouter, HTTPException, Request, Response
from starlette.datastructures import QueryParams

from preservation.archive.api_tokens import Role
from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.management import acknowledgement, actions
from preservation.archive.management.actions import Edit, Outcome
from preservation.archive.management.metadata import clean_tags
from preservation.archive.management.selections import Selection
from preservation.basics.errors import UsageError
from preservation.text import counted
from preservation.web import selections
from preservation.web.access.sessions import Notice
from preservation.web.pages.context import PageContext, ReaderForm, Reading
from preservation.web.pages.documents import as_filter, given_filters

router = APIRouter()

_REFUSALS_SHOWN = 20


@dataclass(frozen=True)
class Chosen:
    selection: Selection
    documents: list[DocumentInfo]
    filters: dict[str, str]  # of the list that they were chosen from

    @classmethod
    def of(cls, context: PageContext, query: QueryParams) -> "Chosen":
        selection = _selection(query)
        documents = selections.documents_of(context.repository, selection, among_versions=False)
        if not documents:
            raise UsageError("No document fits any longer; go back and look again.")
        return cls(selection, documents, given_filters(query))

    @property
    def digest(self) -> str:
        """Of what a person confirms. By then a filter may fit others, or a hold have been placed."""
        seen = sorted(repr((each.id, each.hold, each.retain_until)) for each in self.documents)
        return hashlib.sha256("".join(seen).encode()).hexdigest()

    @property
    def list_path(self) -> str:
        return f"/documents?{urlencode(self.filters)}"

    @property
    def way_back(self) -> str:
        is_one = len(self.selection.named) == 1
        return f"/documents/{self.documents[0].id}" if is_one else self.list_path


def _edit(context: PageContext, chosen: Chosen) -> Response:
    def changed(name: str) -> str | None:
        """What the person left alone must not undo what another has changed meanwhile."""
        return None if context.text(name) == context.text(f"old_{name}") else context.text(name)

    old, new = (set(clean_tags([context.text(name)])) for name in ("old_tags", "tags"))
    removed = old.difference(new).union(clean_tags([context.text("remove_tags")]))
    wanted = Edit(
        name=changed("name"),
        reference=changed("reference"),
        retain_until=changed("retain_until"),
        add_tags=list(new - old),
        remove_tags=list(removed),
        remove_names=list(map(str, context.form.getlist("remove_name"))),
        remove_references=list(map(str, context.form.getlist("remove_reference"))),
    )
    shortened = sum(map(wanted.shortens, chosen.documents))
    if shortened and not context.text("shorten"):
        raise UsageError(
            f"That would shorten the retention of {counted(shortened, 'document')}, so nothing was "
            'done. If you mean it, go back and tick "Allow a shorter retention".'
        )
    outcomes = actions.edit(context.repository, chosen.documents, wanted)
    return context.redirect(chosen.way_back, *_notices("Edited {}.", outcomes))


def _hold(context: PageContext, chosen: Chosen) -> Response:
    outcomes = actions.hold(context.repository, chosen.documents, context.text("reason"))
    return context.redirect(chosen.way_back, *_notices("Put {} on hold.", outcomes))


def _release(context: PageContext, chosen: Chosen) -> Response:
    outcomes = actions.release(context.repository, chosen.documents)
    return context.redirect(chosen.way_back, *_notices("Lifted the hold on {}.", outcomes))


def _dispose(context: PageContext, chosen: Chosen) -> Response:
    outcomes = actions.dispose(
        context.repository,
        chosen.documents,
        context.text("reason"),
        early=bool(context.text("early")),
        patience=selections.PATIENCE,
    )
    done = "Deleted {}. Backups and packages still hold their copies."
    return context.redirect(chosen.list_path, *_notices(done, outcomes))


def _renew(context: PageContext, chosen: Chosen) -> Response:
    report = selections.renew(context.repository, chosen.documents)
    stamped = f"Added {counted(report.renewed - report.data_only, 'time-stamp')}."
    notices = [
        Notice("critical", f"{count:,} not renewed: {why}")
        for why, count in report.problems.items()
    ]
    return context.redirect(chosen.way_back, Notice("done", stamped), *notices)


def _acknowledge(context: PageContext, chosen: Chosen) -> Response:
    ids = [each.id for each in chosen.documents]
    acknowledgement.acknowledge(context.repository, ids, context.text("reason"))
    done = Notice("done", f"Acknowledged {counted(len(ids), 'document')}.")
    return context.redirect("/" if "cause" in chosen.filters else chosen.way_back, done)


def _withdraw(context: PageContext, chosen: Chosen) -> Response:
    acknowledgement.withdraw(context.repository, [each.id for each in chosen.documents])
    return context.redirect(chosen.way_back, Notice("done", "It is back on the to-do list."))


def _package(context: PageContext, chosen: Chosen) -> Response:
    file, report = selections.package_file(
        context.repository, chosen.selection, chosen.documents, bool(context.text("ledger"))
    )
    context.tell(*(Notice("warning", f"Of the last package: {each}") for each in report.warnings))
    return file


# Each has a form of the same name in templates/actions/.
_ACTIONS: dict[str, tuple[Role, Callable[[PageContext, Chosen], Response]]] = {
    "edit": (Role.ADMIN, _edit),
    "hold": (Role.ADMIN, _hold),
    "release": (Role.ADMIN, _release),
    "dispose": (Role.ADMIN, _dispose),
    "renew": (Role.ADMIN, _renew),
    "acknowledge": (Role.ADMIN, _acknowledge),
    "withdraw": (Role.ADMIN, _withdraw),
    "package": (Role.READ, _package),
}


@router.get("/selection")
def ask(context: Reading, request: Request, action: str) -> Response:
    if action == "csv":
        return selections.csv_file(context.repository, _selection(request.query_params))
    _allowed(context, action)
    chosen = Chosen.of(context, request.query_params)
    to_dispose = chosen.documents if action == "dispose" else []
    return context.page(
        f"actions/{action}.html",
        count=Counter(actions.disposal_of(context.repository, each) for each in to_dispose),
        chosen=chosen,
        documents=chosen.documents,
        query=request.url.query,
    )


@router.post("/selection")
def act(context: ReaderForm, request: Request, action: str) -> Response:
    perform = _allowed(context, action)
    chosen = Chosen.of(context, request.query_params)
    if chosen.digest != context.text("digest"):
        changed = "The selection, a hold or a retention date has changed, so nothing was done."
        return context.redirect(f"/selection?{request.url.query}", Notice("warning", changed))
    return perform(context, chosen)


def _allowed(context: PageContext, action: str) -> Callable[[PageContext, Chosen], Response]:
    if action not in _ACTIONS:
        raise HTTPException(404, "There is no such action.")
    role, perform = _ACTIONS[action]
    context.require(role)
    return perform


def _selection(query: QueryParams) -> Selection:
    if query.get("all"):
        return Selection(fitting=as_filter(given_filters(query)))
    if not query.getlist("document"):
        raise UsageError("No document is selected; go back and tick at least one.")
    return Selection(query.getlist("document"))


def _notices(sentence: str, outcomes: Sequence[Outcome]) -> list[Notice]:
    refused = [each for each in outcomes if each.refusal]
    done = len(outcomes) - len(refused)
    notices = [Notice("done", sentence.format(counted(done, "document")))] if done else []
    for each in refused[:_REFUSALS_SHOWN]:
        notices.append(Notice("warning", f"{each.name} was left as it is. {each.refusal}"))
    if more := len(refused[_REFUSALS_SHOWN:]):
        notices.append(Notice("warning", f"So were {more:,} more."))
    return notices
