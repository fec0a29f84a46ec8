"""The documents that one more fault would hurt are counted and listed, and raise no alert."""

import json
import shutil

import pytest

from preservation.sandbox.samples import blank_pdf, sign
from preservation.sandbox.tokens import TsaFault
from tests.helpers.office import YEAR
from tests.helpers.records import add_second_provider, next_day, tree_files
from tests.helpers.web import call, served, token


def counted(office, key):
    """The ids that `list` gives, whole and as a page, which `status` must agree with."""
    flag = "--" + key.replace("_", "-")
    listed = {each["id"] for each in office.json("list", flag)}
    assert {each["id"] for each in office.json("list", flag, "--limit", "50")} == listed
    assert office.json("status")[0][key] == len(listed)
    return listed


def some_days(office):
    for _ in range(3):
        next_day(office)


@pytest.mark.both_databases
def test_a_second_provider_takes_documents_off_the_list_when_it_has_stamped(office):
    documents = set(office.protected(2))
    signed = sign(blank_pdf("x"), office.provider.issue("Eve"))
    altered = office.add(signed.replace(b"%PDF-1.", b"%PDF-2.", 1), "altered.pdf")
    some_days(office)
    assert office.info(altered).verdict == "failed"
    assert counted(office, "one_provider") == documents

    add_second_provider(office)
    second = office.sandbox.provider("second")
    second.behaviour.tsa_fault = TsaFault.DOWN
    next_day(office)
    assert counted(office, "one_provider") == documents

    second.behaviour.tsa_fault = None
    some_days(office)
    assert counted(office, "one_provider") == set()


@pytest.mark.both_databases
@pytest.mark.parametrize(("before", "during"), [(1, 4), (4, 1)])
def test_only_the_documents_of_an_outage_are_listed(office, before, during):
    add_second_provider(office)
    office.protected(before)
    some_days(office)
    office.sandbox.provider("second").behaviour.tsa_fault = TsaFault.DOWN
    signer = office.provider.issue("Ann")
    late = {office.add(sign(blank_pdf(f"late {n}"), signer), f"{n}.pdf") for n in range(during)}
    some_days(office)
    assert counted(office, "one_provider") == late


def test_a_lost_tree_is_no_second_proof_and_a_lapsed_document_has_none(office):
    add_second_provider(office)
    documents = set(office.protected())
    some_days(office)
    assert counted(office, "one_provider") == set()
    for file in tree_files(office):
        file.unlink()
    office.cli("verify", expect=1)
    assert counted(office, "one_provider") == documents
    office.wait(20 * YEAR)
    assert counted(office, "one_provider") == set()


@pytest.mark.both_databases
def test_one_copy_follows_what_the_replica_has(office):
    first, second = office.protected(2)
    assert counted(office, "one_copy") == {first, second}
    replica = office.place / "replica"
    replica.mkdir()
    office.configure(replica=str(replica))
    office.run()
    assert counted(office, "one_copy") == set()

    shutil.move(replica, office.place / "unmounted")
    office.cli("hold", first, "--reason", "a lawsuit")
    office.run()
    assert counted(office, "one_copy") == {first}

    del office.settings["replica"]
    office.configure()
    office.run()
    assert counted(office, "one_copy") == {first, second}


def test_every_front_gives_the_counts_and_none_alerts(office):
    [document] = office.protected()
    said = office.cli("status").stdout
    assert "1; see `list --one-provider`" in said and "1; see `list --one-copy`" in said
    assert office.cli("status", "--check").stdout.endswith("one_provider=1 one_copy=1\n")
    secret = token(office, "read")
    with served(office) as url:

        def get(path):
            return call("GET", url + path, secret).data.decode()

        for key in ("one_provider", "one_copy"):
            assert json.loads(get("/api/v1/status"))[key] == 1
            assert document in get(f"/api/v1/documents?{key}=true")
            assert f"preservation_{key}_documents 1.0" in get("/metrics")
            link = f"/documents?state={key}"
            assert link in get("/") and document[:12] in get(link)
        assert "Nothing needs attention" in get("/")
