"""A backup is restored and worked on before the replica is mounted. Both histories are kept."""

import json
import shutil
from itertools import count

import pytest

from preservation.sandbox.samples import signed_pdf
from tests.helpers.office import DAY, HOUR, YEAR, crashed_at, spoil
from tests.helpers.records import assert_proved, end_hash, next_day, tree_files

KEEPING = [("hold", "--reason", "lawsuit"), ("edit", "--retain-until", "2060-01-01")]


@pytest.fixture
def replica(office):
    (office.place / "replica").mkdir()
    office.configure(replica=office.place / "replica")
    return office.place / "replica"


def back_up(office, replica):
    """Returns a function that restores it without the replica, and returns one that mounts that."""
    restore_database, store = office.back_up_database(), office.folder / "store"
    shutil.copytree(store, office.place / "backup")

    def restore():
        restore_database()
        shutil.rmtree(store)
        shutil.copytree(office.place / "backup", store)
        replica.rename(office.place / "unmounted")
        return lambda: (office.place / "unmounted").rename(replica)

    return restore


def add_for_days(office, days):
    ids = []
    for _ in range(days):
        ids += office.add_samples()
        next_day(office)
    return ids


def ledger_files(store):
    return {each.read_bytes() for each in store.glob("**/ledger/*")}


@pytest.mark.both_databases
@pytest.mark.parametrize(
    ("before", "after", "meeting"),
    [(3, 1, "pass"), (1, 3, "verify"), (2, 2, "rebuild"), (2, 0, "pass")],
)
def test_both_histories_are_kept_and_all_documents_pass(office, replica, before, after, meeting):
    office.configure(renew_with="evidence-records")
    ids = office.protected()
    restore = back_up(office, replica)
    ids += add_for_days(office, before)
    first_history = ledger_files(replica)
    office.wait(3 * YEAR)  # so that no new record could prove the signers
    mount = restore()
    ids += add_for_days(office, after) + office.add_samples()
    second_history = ledger_files(office.folder / "store")
    mount()

    [finding] = office.json("verify", expect=1)
    assert "another history" in finding["detail"]
    if meeting == "verify":
        office.cli("verify", "--repair")
    elif meeting == "rebuild":
        office.lose_database()
        office.cli("rebuild")
    assert next_day(office).ok
    assert {each.id for each in office.documents()} == set(ids)
    assert_proved(office)
    for store in (office.folder / "store", replica):
        assert first_history | second_history <= ledger_files(store)
        assert not (store / "damaged").exists()
    [event] = office.events("fork")
    assert json.loads(event.detail)["folder"] in office.cli("status", "--check", expect=1).stdout


@pytest.mark.parametrize("also", ["nothing", "rebuild", "000002.jsonl", "000002.tst", "000003.*"])
def test_the_other_ledger_is_not_taken_for_what_follows_a_lost_file(office, replica, also):
    """Its next file begins beyond the last event of ours, so no hash can link the two."""
    office.protected()
    restore = back_up(office, replica)
    office.add_samples(4)
    next_day(office)
    add_for_days(office, 2)
    mount = restore()
    add_for_days(office, 1)
    mount()
    if also == "rebuild":
        office.lose_database()
        office.cli("rebuild")
    for file in replica.glob(f"ledger/{also}"):
        file.unlink()
    assert next_day(office).ok
    assert office.json("verify") == []


def test_a_file_of_the_other_history_is_looked_after(office, replica):
    office.protected()
    restore = back_up(office, replica)
    add_for_days(office, 1)
    mount = restore()
    add_for_days(office, 1)
    mount()
    assert next_day(office).ok
    [kept] = office.folder.glob("store/forks/*/ledger/*.tst")
    kept.unlink()
    assert [each["path"] for each in office.json("verify", expect=1)] == [str(kept)]
    office.cli("verify", "--repair")
    assert kept.exists()


def test_the_validation_data_of_the_other_ledger_is_looked_after(office, replica):
    office.protected()
    restore = back_up(office, replica)
    add_for_days(office, 2)
    mount = restore()
    office.wait(40 * DAY)
    add_for_days(office, 1)
    only_theirs = {each.name for each in office.place.glob("unmounted/validation-data/*")}
    only_theirs -= {each.name for each in office.folder.glob("store/validation-data/*")}
    mount()
    assert next_day(office).ok and only_theirs
    for name in only_theirs:
        spoil(office.folder / "store/validation-data" / name)
    assert len(office.json("verify", expect=1)) == len(only_theirs)
    office.cli("verify", "--repair")
    assert office.json("verify") == []


def test_a_kill_at_each_step_of_the_meeting_loses_nothing(office, replica):
    office.protected()
    restore = back_up(office, replica)
    add_for_days(office, 2)
    first_history = ledger_files(replica)
    mount = restore()
    add_for_days(office, 1)
    mount()
    for step in count(1, 3):
        if not crashed_at(office, step, "verify", "--repair"):
            break
    assert step > 6 and next_day(office).ok
    assert_proved(office)
    assert len(office.documents()) == 4 and len(office.events("fork")) == 1
    assert first_history <= ledger_files(office.folder / "store") & ledger_files(replica)


@pytest.mark.parametrize("sound_in", ["replica", "store", "both"])
def test_of_two_lines_of_revisions_one_that_passes_goes_on(office, replica, sound_in):
    office.protected()
    [document] = office.add_samples(level="B-T" if sound_in == "store" else "B-B")
    restore = back_up(office, replica)
    add_for_days(office, 2)
    theirs = office.export(document).read_bytes()
    office.wait(3 * YEAR if sound_in == "replica" else DAY)
    mount = restore()
    add_for_days(office, 2)
    if sound_in == "store":
        office.wait_until_due()
        office.run()
        office.wait(2 * YEAR)
    ours = office.export(document).read_bytes()
    assert (office.info(document).verdict == "passed") == (sound_in != "replica")
    mount()
    assert next_day(office).ok and next_day(office).ok
    assert office.info(document).state == "protected"
    assert office.export(document).read_bytes().startswith(ours if sound_in == "store" else theirs)
    loser = replica if sound_in == "store" else office.folder / "store"
    assert list(loser.glob(f"damaged/{document}/0001.update.*"))
    assert office.json("verify") == []


def test_a_file_that_both_histories_took_in_keeps_its_hold_and_both_names(office, replica):
    office.protected()
    restore, pdf = back_up(office, replica), signed_pdf(office.sandbox, "B-T", "deed")
    document = office.add(pdf, "first name.pdf")
    office.cli("hold", document, "--reason", "lawsuit")
    next_day(office)
    mount = restore()
    office.add(pdf, "second name.pdf")
    office.cli("edit", document, "--reference", "R 17")
    next_day(office)
    mount()
    assert next_day(office).ok
    office.lose_database()
    office.cli("rebuild")
    [shown] = office.json("show", "first name.pdf")
    assert (shown["name"], shown["hold"], shown["reference"]) == (
        "second name.pdf",
        "lawsuit",
        "R 17",
    )
    assert next_day(office).ok
    assert_proved(office)


def part_labels(office, replica, kept_in, keeping, wait=DAY + HOUR):
    """One history gives a document a hold or a date, and the other two references in turn."""
    [document] = office.protected()
    restore = back_up(office, replica)

    def live(history):
        edits = [("edit", "--reference", each) for each in ("R 1", "R 2")]
        for command in [keeping] if history == kept_in else edits:
            office.cli(*command, document)
        office.wait(wait)
        office.run()

    live("replica")
    mount = restore()
    live("store")
    mount()
    return document


@pytest.mark.parametrize("kept_in", ["replica", "store"])
@pytest.mark.parametrize("keeping", KEEPING)
def test_a_hold_or_date_stays_though_neither_history_was_sealed(office, replica, kept_in, keeping):
    document = part_labels(office, replica, kept_in, keeping, wait=HOUR)
    assert office.run().ok and not office.events("fork")
    assert keeping[-1] in office.cli("delete", document, "--reason", "tidy", expect=1).stderr
    assert office.info(document).reference == "R 2"
    assert office.json("verify") == []


@pytest.mark.parametrize("kept_in", ["replica", "store"])
@pytest.mark.parametrize("keeping", KEEPING)
def test_no_command_before_the_meeting_ends_a_hold_or_date(office, replica, kept_in, keeping):
    document = part_labels(office, replica, kept_in, keeping)
    for command in (("delete", "--reason", "tidy"), ("edit", "--name", "new.pdf")):
        assert "verify --repair" in office.cli(*command, document, expect=1).stderr
    office.cli("verify", "--repair")
    office.cli("edit", document, "--name", "new.pdf")
    assert keeping[-1] in office.cli("delete", document, "--reason", "tidy", expect=1).stderr


@pytest.mark.parametrize("is_held_later", [True, False])
def test_the_other_historys_deletion_gives_way_only_to_a_later_hold(office, replica, is_held_later):
    [document] = office.protected()
    office.cli("hold", document, "--reason", "old lawsuit")
    next_day(office)
    restore = back_up(office, replica)
    office.cli("hold", document, "--release", "--reason", "settled")
    office.cli("delete", document, "--reason", "tidy")
    next_day(office)
    mount = restore()
    if is_held_later:
        office.cli("hold", document, "--release", "--reason", "settled")
        office.cli("hold", document, "--reason", "new lawsuit")
    next_day(office)
    mount()
    assert next_day(office).ok and next_day(office).ok
    assert office.json("verify") == []
    if is_held_later:
        office.lose_database()
        office.cli("rebuild")
        assert office.info(document).hold == "new lawsuit"
        assert list(replica.glob(f"documents/*/{document}/0000.pdf"))
        office.cli("hold", document, "--release", "--reason", "settled")
        office.cli("delete", document, "--reason", "tidy")
    assert office.documents() == []
    assert not office.parts(document).exists() and not list(replica.glob(f"documents/*/{document}"))


def test_a_counted_tree_of_the_other_history_is_kept_and_told_of(office, replica):
    office.protected()
    restore = back_up(office, replica)
    add_for_days(office, 1)
    mount = restore()
    add_for_days(office, 1)
    mount()
    theirs, ours = max(replica.glob("evidence-records/*.tree")), tree_files(office)[-1]
    sound = theirs.rename(theirs.with_name(ours.name)).read_bytes()
    next_day(office)
    assert [each.read_bytes() for each in replica.glob("forks/*/*/*.tree")] == [sound]
    assert not (replica / "damaged").exists()
    assert "1 hash tree that cannot be used" in office.cli("status", "--check", expect=2).stdout


def test_the_policy_of_the_history_that_goes_on_stays_in_force(office, replica):
    office.protected()
    restore = back_up(office, replica)
    theirs = [end_hash(office, name, office.now + 20 * YEAR) for name in ("sha256", "sha384")]
    next_day(office)
    mount = restore()
    end_hash(office, "sha512", office.now + 20 * YEAR)
    next_day(office)
    mount()
    assert next_day(office).ok
    assert office.json("status")[0]["policy_name"] == "Ends sha512"
    kept = {each.read_bytes() for each in office.folder.glob("store/forks/*/policies/*")}
    assert kept == {each.read_bytes() for each in theirs}
    assert office.json("verify") == []
