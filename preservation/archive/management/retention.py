"""What keeps a document from being deleted: its own hold and date, and those of its versions.

A hold covers the earlier and the later versions, and a retention date the later ones. Neither is
copied, so lifting a hold frees them all, and a draft's old date makes no new version disposable.
"""

from collections.abc import Iterator
from contextlib import suppress
from datetime import date

from preservation.archive.documents import versions
from preservation.archive.documents.queries import NotFoundError
from preservation.archive.management.metadata import current_label, update_label
from preservation.archive.repository import Repository
from preservation.archive.store.labels import Label
from preservation.basics.errors import BlockedError, PreservationError

# After a crash or a restore, the database may be behind the store.
_LOOK_AGAIN = "look at it again, or run a pass if that does not show"


class RetainedError(PreservationError):
    """The document must be kept."""


class TooEarlyError(RetainedError):
    """Only a retention date keeps it."""


def require_disposable(repository: Repository, label: Label, *, early: bool) -> None:
    earlier = list(_versions(repository, label.id, earlier=True))
    later = list(_versions(repository, label.id, earlier=False))
    for each in (label, *earlier, *later):
        if each.hold:
            raise RetainedError(
                f"{_called(each, label)} is on hold ({each.hold}); "
                "release that first (`hold --release`)."
            )
    today = repository.clock.now().date()
    for each in () if early else (label, *earlier):
        if each.retain_until and each.retain_until >= today:
            raise TooEarlyError(
                f"{_called(each, label)} is to be kept until {each.retain_until}; "
                "to delete it before then, ask for that (`--early`)."
            )


def require_seen_hold(label: Label, seen: str | None) -> None:
    if label.hold not in (None, seen):
        raise RetainedError(f'Its hold has changed to "{label.hold}"; {_LOOK_AGAIN}.')


def require_seen_date(label: Label, seen: date | None) -> None:
    if is_shorter(seen, label.retain_until):
        raise RetainedError(
            f"Its retention date has changed to {label.retain_until}; {_LOOK_AGAIN}."
        )


def is_shorter(until: date | None, than: date | None) -> bool:
    return than is not None and (until is None or until < than)


def pass_on_date(repository: Repository, label: Label) -> dict[str, date]:
    """Deleting a draft early must not free its later versions. The caller holds `journal.writing`.

    Returns the date by the id of each of those.
    """
    until = label.retain_until
    if until is None or until < repository.clock.now().date():
        return {}
    later = [each.id for each in _versions(repository, label.id, earlier=False)]
    for each in later:
        update_label(
            repository, each, lambda old: {"retain_until": max(until, old.retain_until or until)}
        )
    return dict.fromkeys(later, until)


def _versions(repository: Repository, document_id: str, *, earlier: bool) -> Iterator[Label]:
    """From the store, since a restored database may not know of a hold."""
    with repository.database.read() as connection:
        ids = connection.scalars(versions.ids_of(document_id, earlier=earlier)).all()
    for each in ids:
        try:
            with suppress(NotFoundError):  # it is being deleted
                yield current_label(repository, each)[0]
        except BlockedError as error:
            raise BlockedError(f"Its version {each[:12]} may be on hold. {error}") from None


def _called(keeper: Label, label: Label) -> str:
    return "It" if keeper is label else f"Its version {keeper.id[:12]}"
