"""Which trusted lists are taken in, and what happens when one is not."""

import inspect
import shutil
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime

import pytest
from lxml import etree
from pyhanko.sign.validation.qualified import eutl_parse

from preservation.archive.repository import ArchiveConfig, Repository
from preservation.basics.errors import UnreadableError
from preservation.library.operations import open_services
from preservation.pki.trusted_lists import signed_list, sources
from preservation.sandbox.samples import signed_pdf
from preservation.x509.certificate import read_certificate
from tests.helpers.list_office import WITHDRAWAL, judged, kept, problem, published, refresh
from tests.helpers.office import DAY, HOUR, cli
from tests.helpers.publisher import CA, TSA, service, withdrawn
from tests.helpers.servers import serving

lists = pytest.fixture(published)


def test_init_needs_no_anchors_and_fetches_nothing(tmp_path):
    with serving(lambda _: (404, {}, b"")) as server:
        where = {"PRESERVATION_TRUSTED_LISTS_URL": server.url}
        init = "--archive", tmp_path, "init", "--tsa", server.url
        assert "--eu-trusted-lists" in cli(*init, expect=2, env=where).stderr
        cli(*init, "--eu-trusted-lists", env=where)
    assert ArchiveConfig.at(tmp_path).settings.eu_trusted_lists
    assert server.seen == []


@pytest.mark.quick
def test_help_and_status_import_no_list_code(office):
    for command in ("--help", "status"):
        program = [sys.executable, "-X", "importtime", "-m", "preservation"]
        result = subprocess.run(
            [*program, "--archive", office.folder, command], capture_output=True, text=True
        )
        assert "preservation.cli.main" in result.stderr
        for name in ("list_sets", "pki.trusted_lists", "evidence.trusted_lists", "signxml"):
            assert name not in result.stderr


@pytest.mark.parametrize(
    ("path", "mishap", "words"),
    [
        ("/XA.xml", "rollback", "older than number"),
        ("/XA.xml", "changed", "signature does not verify"),
        ("/XA.xml", "other signer", "signature does not verify"),
        ("/XA.xml", "other country", "is the list of XB"),
        ("/XA.xml", "gone", "HTTP 404"),
        ("/XA.xml", "cut short", "cannot be read"),
        ("/EU.xml", "rollback", "older than number"),
        ("/EU.xml", "changed", "signature does not verify"),
        ("/EU.xml", "other country", "is a national list"),
        ("/EU.xml", "gone", "HTTP 404"),
        ("/EU.xml", "web page", "not a trusted list"),
    ],
)
def test_the_last_good_list_stays_in_force(office, lists, provider, path, mishap, words):
    old = lists.files[path]
    lists.publish_list_of_lists()
    lists.publish("XA", service(CA, provider.root), service(TSA, provider.tsa))
    assert refresh(office) == []
    good = lists.files[path]
    lists.publish("XB", signer=lists.new_signer())
    foreign = lists.files["/XB.xml"]
    lists.publish("XB")
    lists.files[path] = {
        "rollback": old,
        "changed": good.replace(b"<TSLSequenceNumber>", b"<TSLSequenceNumber>9"),
        "other signer": foreign,
        "other country": lists.files["/XB.xml"],
        "gone": None,
        "cut short": good[:500],
        "web page": b"<html>Please log in</html>",
    }[mishap]
    [sentence] = refresh(office)
    assert words in sentence and "stays in force" in sentence
    assert problem(office) == sentence
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).verdict == "passed"
    # One country's failure does not hold up another's new list.
    assert len(kept(office, "sets")) == (2 if path == "/XA.xml" else 1)

    lists.files[path] = good
    assert refresh(office) == [] and problem(office) is None


def test_a_failed_refresh_fails_the_pass_but_not_its_work(office, lists):
    refresh(office)
    [document] = office.add_samples()
    lists.files.clear()
    office.wait(DAY)
    assert "could not be refreshed" in office.cli("run", "--once", expect=1).stderr
    assert office.info(document).state == "protected"
    with serving(lambda _: (200, {}, b"")) as hook:
        office.configure(alerts=[hook.url.replace("http", "json")])
        office.run()
    assert any(b"could not be refreshed" in each.body for each in hook.seen)


def test_an_overdue_list_stays_in_force_with_a_warning(office, lists):
    assert refresh(office, 200 * DAY) == []
    assert "list of XA should have been replaced by 2027-07-09" in problem(office)
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).verdict == "passed"


def test_pivots_hand_over_to_new_signers_for_good(office, lists):
    first = lists.commission
    lists.hand_over()
    second = lists.commission
    lists.hand_over()
    assert refresh(office) == []
    assert len(kept(office, "lists")) == 5
    for dropped in first, second:
        lists.publish_list_of_lists(signer=dropped)
        assert "signature does not verify" in refresh(office)[0]


@pytest.mark.parametrize("successor", ["younger", "a colleague"])
def test_an_old_pivot_brings_no_one_back_past_the_operator(office, lists, successor):
    dropped = lists.new_signer()
    lists.publish_pivot(lists.commission, dropped)
    lists.publish_list_of_lists()
    office.wait(DAY)
    if successor == "a colleague":
        both = office.write("both.pem", lists.commission.pem + dropped.pem)
        office.configure(trusted_lists_signers=[both])
        assert refresh(office) == []
    added = lists.new_signer().pem if successor == "younger" else b""
    office.configure(trusted_lists_signers=[office.write("now.pem", lists.commission.pem + added)])
    lists.publish_list_of_lists(signer=dropped)
    assert "signature does not verify" in refresh(office)[0]


def test_a_signed_list_cannot_be_passed_off_inside_another(office, lists):
    lists.publish("XA", signer=lists.commission)
    inner = etree.fromstring(lists.files["/XA.xml"])
    outer = etree.fromstring(lists.files["/EU.xml"])
    outer.attrib.clear()
    outer.replace(outer[-1], inner[-1])
    outer.append(inner)
    with pytest.raises(UnreadableError, match="not the list that was signed"):
        signed_list.verify(etree.tostring(outer), [read_certificate(lists.commission.der)])


def test_the_private_parts_of_pyhanko_are_where_we_expect_them():
    assert list(inspect.signature(eutl_parse._raw_tl_parse).parameters) == ["tl_xml"]
    checker = inspect.signature(eutl_parse._validate_and_extract_tl_data_multiple_certs)
    assert list(checker.parameters) == ["tl_xml", "tlso_cert_candidates", "validation_time"]


def test_a_folder_takes_the_place_of_the_web(office, lists, provider):
    office.configure(trusted_lists_folder=office.files / "lists", trusted_lists_countries=["xa"])
    assert "no readable file" in refresh(office)[0]
    lists.hand_over()
    for number, data in enumerate([*lists.files.values(), b"Copied on Monday."]):
        office.write(f"lists/file {number}", data)
    assert refresh(office, HOUR) == []
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).verdict == "passed"

    lists.publish("XA", withdrawn(CA, provider.ca, office.now), service(TSA, provider.tsa))
    office.write("lists/a newer one.xml", lists.files["/XA.xml"])
    assert refresh(office, HOUR) == []
    assert judged(office, signed_pdf(office.sandbox, "B-LTA", "deed")).sub_indication == WITHDRAWAL
    assert lists.seen == []

    office.write("lists/half copied", lists.files["/XA.xml"][:900])
    [sentence] = refresh(office, HOUR)
    assert "half copied" in sentence and problem(office) == sentence


def test_settings_that_cannot_work_are_named(office, lists):
    office.configure(allow_hosts=[])
    [sentence] = refresh(office)
    assert "lists of XA, XB could not be refreshed" in sentence and "allow_hosts" in sentence
    office.configure(trusted_lists_countries=["XA", "Belgium"])
    assert "choose from XA, XB" in refresh(office)[0]
    office.configure(trusted_lists_signers=["absent.pem"])
    assert "absent.pem does not exist" in refresh(office)[0]


def test_a_real_archive_refuses_lists_from_the_sandbox(office, lists):
    shutil.rmtree(office.folder / "sandbox")
    with (
        closing(Repository.open(ArchiveConfig.at(office.folder))) as repository,
        open_services(repository, online=True) as services,
    ):
        assert "is from the sandbox" in services.trusted_list_job().refresh()[0]


def test_the_real_pivots_lead_from_the_first_signers_to_later_ones(corpus, tmp_path):
    for pivot in (corpus / "trusted-lists").glob("*pivot*"):
        (tmp_path / pivot.name).symlink_to(pivot)
    source = sources.FolderSource(tmp_path)
    oldest = next(source.pivots(source.list_of_lists()))
    signers = sources.next_signers(signed_list.verify(oldest, signed_list.shipped_signers()))
    found = sources.authenticate(source, signers, 282, datetime(2024, 6, 1, tzinfo=UTC))
    assert [each.heading.sequence for each in found] == [300, 335, 341]
