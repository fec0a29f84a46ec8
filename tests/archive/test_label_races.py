"""Two people at one label. Each test puts the second's work at the worst point of the first's."""

from datetime import date

import pytest

from preservation.archive import locking
from preservation.archive.ledger.logged_documents import logged_document, note_of
from preservation.archive.management import actions, metadata
from preservation.archive.management.actions import Edit
from preservation.archive.management.merging import merge_into_label
from preservation.archive.management.metadata import Metadata
from preservation.sandbox.samples import sign, signed_pdf


@pytest.fixture
def repository(office):
    with office.repository() as repository:
        yield repository


def around_next_write(monkeypatch, before=lambda: None, after=lambda: None):
    write_label = metadata.write_label

    def once(*arguments):
        monkeypatch.setattr(metadata, "write_label", write_label)
        before()
        is_written = write_label(*arguments)
        after()
        return is_written

    monkeypatch.setattr(metadata, "write_label", once)


def test_a_release_lifts_no_hold_that_was_placed_since_it_looked(office, repository, monkeypatch):
    [document] = office.add_samples()
    seen = office.documents()
    actions.hold(repository, seen, "suit A")
    assert "suit A" in actions.release(repository, seen)[0].refusal

    seen = office.documents()
    around_next_write(monkeypatch, before=lambda: actions.hold(repository, seen, "suit B"))
    assert "suit A; suit B" in actions.release(repository, seen)[0].refusal
    assert office.info(document).hold == "suit A; suit B"
    assert actions.release(repository, office.documents())[0].refusal is None
    assert office.info(document).hold is None


def test_a_date_that_was_set_since_is_not_shortened_or_passed_over(office, repository):
    [document] = office.add_samples()
    seen = office.documents()
    actions.edit(repository, seen, Edit(retain_until="2070-01-01"))
    for outcomes in (
        actions.edit(repository, seen, Edit(retain_until="2060-01-01")),
        actions.edit(repository, seen, Edit(retain_until="")),
        actions.dispose(repository, seen, "over", early=True, patience=0),
    ):
        assert "2070-01-01" in outcomes[0].refusal
    assert office.info(document).retain_until == date(2070, 1, 1)
    for harmless in (Edit(add_tags=["a"]), Edit(retain_until="2080-01-01")):
        assert actions.edit(repository, seen, harmless)[0].refusal is None


def test_a_date_that_a_disposal_passes_on_does_not_stop_that_disposal(office, repository):
    pdf = signed_pdf(office.sandbox, "B-T", "deal")
    draft = office.add(pdf, "deal.pdf")
    final = office.add(sign(pdf, office.provider.issue("B")), "deal.pdf")
    actions.edit(repository, [office.info(draft)], Edit(retain_until="2070-01-01"))
    seen = [office.info(draft), office.info(final)]
    actions.dispose(repository, seen, "over", early=True, patience=0)
    assert office.documents() == []


def test_two_changes_at_once_are_both_kept(office, repository, monkeypatch):
    [document] = office.add_samples()
    seen = office.documents()
    around_next_write(monkeypatch, before=lambda: actions.hold(repository, seen, "suit A"))
    actions.edit(repository, seen, Edit(add_tags=["a"]))
    assert (office.info(document).hold, office.info(document).tags) == ("suit A", ["a"])

    # The hold's label comes after the release's, but its event comes first.
    around_next_write(monkeypatch, after=lambda: actions.hold(repository, seen, "suit B"))
    actions.release(repository, office.documents())
    assert office.info(document).hold == "suit B"
    with repository.database.read() as connection:
        logged = logged_document(connection, document)
        assert (logged.label_version, note_of(connection, logged.hold_event)) == (4, "suit B")


@pytest.mark.parametrize("given", [Metadata(hold="suit"), Metadata(retain_until=date(2070, 1, 1))])
def test_a_manifest_keeps_no_document_that_is_being_deleted(office, repository, monkeypatch, given):
    [document] = office.add_samples()
    monkeypatch.setattr(locking, "PATIENCE", 0)
    with locking.labels_locked(repository, shared=False), pytest.raises(locking.BusyError):
        merge_into_label(repository, document, None, given)
