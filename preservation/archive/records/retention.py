"""What keeps a document from being deleted: its own hold and date, and those of its versions.

A hold covers the earlier and the later versions, and a retention date the later ones. Neither is
copied, so lifting a hold frees them all, and a draft's old date makes no new version disposable.
"""

from collections.abc import Iterator
from contextlib import suppress

from preservation.archive.database import versions
from preservation.archive.database.queries import NotFoundError
from preservation.archive.records.metadata import current_label, update_label
from preservation.archive.repository import Repository
from preservation.archive.store.labels import Label
from preservation.errors import BlockedError, PreservationError


class RetainedError(PreservationError):
    """The document must be kept."""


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
            raise RetainedError(
                f"{_called(each, label)} is to be kept until {each.retain_until}; "
                "to delete it before then, ask for that (`--early`)."
            )


def pass_on_date(repository: Repository, label: Label) -> None:
    """Deleting a draft early must not free its later versions. The caller holds `journal.writing`."""
    until = label.retain_until
    if until is None or until < repository.clock.now().date():
        return
    for later in _versions(repository, label.id, earlier=False):
        update_label(
            repository,
            later.id,
            lambda old: {"retain_until": max(until, old.retain_until or until)},
        )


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
