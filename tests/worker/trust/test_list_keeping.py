"""Trusted lists in the store, the replica and an auditor's package."""

import hashlib
import json
import shutil
from pathlib import Path

import bagit
import pytest

from preservation.sandbox.samples import signed_pdf
from tests.helpers.list_office import WITHDRAWAL, judged, kept, published, refresh
from tests.helpers.office import DAY, HOUR, SECOND, cli_in_process, json_lines, spoil
from tests.helpers.publisher import CA, LONG_AGO, TSA, service, withdrawn
from tests.helpers.records import add_second_provider

lists = pytest.fixture(published)


def digests_kept(office):
    return {hashlib.sha256(each.read_bytes()).hexdigest() for each in kept(office, "lists")}


def test_lists_are_fetched_once_a_day_and_every_version_is_kept(office, lists, provider):
    versions = list(lists.files.values())
    assert refresh(office) == []
    assert refresh(office, HOUR) == [] and len(lists.seen) == 3
    assert refresh(office) == [] and len(lists.seen) == 6
    assert len(kept(office, "sets")) == 1

    lists.publish("XB", service(CA, provider.root))
    refresh(office)
    versions.append(lists.files["/XB.xml"])
    assert digests_kept(office) == {hashlib.sha256(each).hexdigest() for each in versions}
    assert json.loads(kept(office, "sets")[1].read_text())["since"][:10] == str(office.now.date())
    events = [each for each in office.events("trust") if each.outcome == "lists"]
    assert [json.loads(each.detail)["set"] for each in events] == [1, 2]


@pytest.mark.both_databases
def test_a_lost_database_loses_neither_the_lists_nor_their_numbers(office, lists, provider):
    restore = office.back_up_database()
    old = lists.files["/XA.xml"]
    lists.publish("XA", withdrawn(CA, provider.ca, office.now), service(TSA, provider.tsa))
    refresh(office)
    restore()
    lists.files["/XA.xml"] = old
    assert "older than number" in refresh(office)[0]
    office.lose_database()
    office.cli("rebuild")
    assert "older than number" in refresh(office)[0]
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).sub_indication == WITHDRAWAL


def findings(office):
    found = office.json("verify", expect=1)
    return [(each["kind"], Path(each["path"])) for each in found]


def test_a_damaged_index_is_named_and_holds_up_no_renewal(office, lists):
    refresh(office)
    index = max(kept(office, "indexes"), key=lambda each: each.stat().st_size)
    spoil(index)
    [document] = office.add_samples()
    office.wait(DAY)
    assert f"{index.name}: It is damaged" in " ".join(office.run().problems)
    assert office.info(document).state == "protected"

    for each in kept(office, "lists"):
        spoil(each)
    assert "restore it from a backup" in office.cli("run", "--once", expect=1).stderr


def test_the_replica_and_the_store_mend_each_others_lists(office, lists):
    copy = office.place / "replica"
    copy.mkdir()
    office.configure(replica=copy)
    assert office.run().ok
    [first], file = kept(office, "sets"), kept(office, "lists")[0]
    copied = copy / file.relative_to(office.folder / "store")
    first.unlink()
    spoil(copied)
    assert findings(office) == [("missing", first)]
    assert refresh(office, SECOND) == [] and office.json("verify") == []
    assert copied.read_bytes() == file.read_bytes()


def test_lists_that_are_no_longer_in_force_are_checked_too(office, lists):
    old = hashlib.sha256(lists.files["/XB.xml"]).hexdigest()
    refresh(office)
    lists.publish("XB")
    refresh(office)
    [file] = [each for each in kept(office, "lists") if each.stem == old]
    spoil(file)
    assert findings(office) == [("damaged", file)]


def test_a_lost_set_does_not_bring_a_withdrawn_service_back(office, lists, provider):
    [document] = office.protected()
    lists.publish("XA", withdrawn(CA, provider.ca, LONG_AGO + DAY), service(TSA, provider.tsa))
    office.wait(DAY)
    office.run()
    kept(office, "sets")[1].unlink()
    published, lists.files = lists.files, {}
    assert "000002.json: It is missing" in " ".join(office.run().problems)
    assert office.info(document).verdict == "indeterminate"

    lists.files = published
    office.run()
    assert [each.stem for each in kept(office, "sets")] == ["000001", "000003"]
    assert office.info(document).verdict == "indeterminate"


def test_a_package_has_the_listed_anchors_of_the_records_tsa(office, lists, provider):
    second = add_second_provider(office)
    lists.publish("XB", service(TSA, second.tsa))
    office.protected()
    office.cli("export", "--package", "--output", office.place / "bag")
    anchors = {each.read_bytes() for each in office.place.glob("bag/metadata/listed-anchors/*")}
    assert anchors == {provider.ca.pem, provider.tsa.pem, second.tsa.pem}


def test_an_auditor_repeats_the_verdicts_from_a_package(office, lists, provider, monkeypatch):
    [early] = office.protected()
    office.wait(HOUR)
    own = withdrawn(CA, provider.ca, office.now), service(TSA, provider.tsa)
    lists.publish("XA", *own, service(CA, office.sandbox.provider("stranger").ca))
    office.wait(DAY)
    [late] = office.add_samples()
    office.run()
    bag = office.place / "bag"
    office.cli("export", "--package", "--output", bag)
    bagit.Bag(str(bag)).validate()
    anchors = {each.read_bytes() for each in bag.glob("metadata/listed-anchors/*")}
    assert anchors == {provider.ca.pem, provider.tsa.pem}
    assert '"withdrawn","false"' in (bag / "metadata/listed-anchors.csv").read_text()

    monkeypatch.chdir(bag)  # step 6 of its CHECKING.txt
    check = "--archive", "../check"
    cli_in_process(*check, "init", "--tsa", "http://127.0.0.1", "--eu-trusted-lists", "--sandbox")
    shutil.copytree("metadata/trusted-lists", "../check/store/trusted-lists")
    files = [f"data/{office.info(each).name}" for each in (early, late)]
    terms = "--policy", "metadata/policies/0001", "--at", office.now.isoformat(), "--json"
    reports = json_lines(cli_in_process(*check, "inspect", *terms, *files).stdout)
    assert [each["sub_indication"] for each in reports] == [None, WITHDRAWAL]
    assert [office.info(each).sub_indication for each in (early, late)] == [None, WITHDRAWAL]
