"""Trust anchors are kept in the store, each with its purposes and its history."""

import csv
import hashlib
import json
import shutil

import bagit
import pytest

from preservation.sandbox.samples import signed_pdf
from tests.conftest import ROOT
from tests.helpers.judges import run
from tests.helpers.office import DAY, HOUR, Office, assert_whole, cli_in_process
from tests.worker.scheduling.test_cluster import running, worker_of

EVERYTHING = ["signers", "timestamps", "ocsp"]


def fingerprint(identity):
    return hashlib.sha256(identity.der).hexdigest()


def purposes(office):
    return {each["fingerprint"]: each["purposes"] for each in office.json("trust", "list")}


@pytest.fixture
def root(office, provider):
    """As a file. Nothing is trusted."""
    office.configure(trust=[])
    return office.write("root.pem", provider.root.pem)


@pytest.mark.both_databases
def test_documents_follow_each_change_of_purpose(office, provider, root):
    office.cli("trust", "add", root, "--for", "timestamps")
    [document] = office.add_samples()
    assert office.run().renewed == 1 and office.info(document).verdict == "indeterminate"
    office.cli("trust", "add", root, "--for", "signers", "--for", "OCSP")
    assert purposes(office) == {fingerprint(provider.root): EVERYTHING}
    office.settle()
    assert office.states() == {"protected"}
    assert office.json("inspect", office.export(document))[0]["verdict"] == "passed"

    office.cli("trust", "remove", fingerprint(provider.root)[:8], "--for", "signers")
    assert office.info(document).verdict == "indeterminate"  # at once
    office.run()
    assert "another purpose" in office.info(document).reason
    office.cli("trust", "remove", root)
    steps = [EVERYTHING, ["timestamps"], EVERYTHING, ["timestamps", "ocsp"], []]
    assert [each["purposes"] for each in office.json("trust", "list", "--history")] == steps
    assert len(office.events("trust")) == len(steps) and purposes(office) == {}


def test_init_trusts_a_tsa_for_time_stamps_alone(tmp_path, sandbox, provider):
    root, signed = tmp_path / "root.pem", tmp_path / "signed.pdf"
    root.write_bytes(provider.root.pem)
    signed.write_bytes(signed_pdf(sandbox, "B-LTA", "x"))
    init = ("--archive", tmp_path / "a", "init", "--tsa", provider.tsa_url, "--trust-tsa")
    assert "from the sandbox" in cli_in_process(*init, root, expect=2).stderr
    assert "does not exist" in cli_in_process(*init, tmp_path / "no", expect=2).stderr
    assert not (tmp_path / "a").exists()
    cli_in_process(*init, root, "--sandbox")
    root.unlink()
    at = sandbox.clock.now().isoformat()
    result = cli_in_process(*init[:2], "inspect", signed, "--json", "--at", at, expect=None)
    verdicts = {each["kind"]: each["verdict"] for each in json.loads(result.stdout)["signatures"]}
    assert verdicts == {"signature": "indeterminate", "document_timestamp": "passed"}


def test_a_real_archive_refuses_a_sandboxs_anchor_from_any_source(office, root, tmp_path):
    real = ("--archive", tmp_path / "real")
    cli_in_process(*real, "init", "--tsa", "http://127.0.0.1:1", "--eu-trusted-lists")
    refusal = cli_in_process(*real, "trust", "add", root, "--for", "ocsp", expect=2)
    assert "from the sandbox" in refusal.stderr and not (tmp_path / "real/store/trust").exists()
    office.cli("trust", "add", root, "--for", "ocsp")
    shutil.copytree(office.folder / "store/trust", tmp_path / "real/store/trust")
    assert "from the sandbox" in cli_in_process(*real, "trust", "list", expect=2).stderr


def test_wrong_calls_change_nothing(office, provider):
    other = office.write("other.pem", provider.issue("Other", "root").pem)
    office.cli("trust", "add", other, "--for", "signers")
    before = office.json("trust", "list", "--history")
    (office.place / "empty").mkdir()
    cut = other.read_bytes() + provider.root.pem[:300]
    for words, *arguments in [
        ("--for", "add", other),
        ("is not one of", "add", other, "--for", "everything"),
        ("does not exist", "add", other, "no.pem", "--for", "ocsp"),
        ("no certificate", "add", office.place / "empty", "--for", "ocsp"),
        ("PEM, DER", "add", office.write("junk.pem", b"junk"), "--for", "ocsp"),
        ("certificate 2 is cut short", "add", office.write("cut.pem", cut), "--for", "ocsp"),
        ("is no trust anchor", "remove", other, "x" * 999),
        ("is no trust anchor", "remove", ""),
        ("only for signers", "remove", "Other", "--for", "ocsp"),
        ("`trust` setting", "remove", other, fingerprint(provider.root)),
    ]:
        assert words in office.cli("trust", *arguments, expect=2).stderr
    assert office.json("trust", "list", "--history") == before


def test_the_store_has_a_copy_of_each_anchor_in_the_settings(office, provider, need):
    need("openssl")
    anchors = shutil.copytree(office.sandbox.anchors, office.place / "anchors")
    office.configure(trust=[anchors])
    office.protected()
    [copy] = office.folder.glob("store/trust/certificates/*")
    assert (
        run("openssl", "x509", "-inform", "DER", "-in", copy).stdout.encode() == provider.root.pem
    )
    assert "trust/certificates/" in (office.folder / "store/README.txt").read_text()

    shutil.rmtree(anchors)  # the copies serve, and someone is told
    office.lose_database()
    office.cli("rebuild")
    office.wait_until_due()
    assert office.run().renewed == 1 and office.states() == {"protected"}
    assert "anchors does not exist" in office.cli("status", "--check", expect=1).stdout

    office.configure(trust=[])
    office.run()
    assert purposes(office) == {} and "protected" not in office.states() and copy.exists()


@pytest.mark.both_databases
@pytest.mark.parametrize("witness", ["store", "sealed ledger", "replica"])
def test_a_removed_anchor_stays_removed(office, provider, root, witness):
    if witness == "replica":
        (office.place / "replica").mkdir()
        office.configure(replica=office.place / "replica")
    office.cli("trust", "add", root, "--for", "signers", "--for", "timestamps")
    office.protected()
    restore = office.back_up_database()
    office.cli("trust", "remove", root, "--for", "signers")
    office.wait(DAY if witness == "sealed ledger" else HOUR)
    office.run()
    history = office.json("trust", "list", "--history")
    newest = max(office.folder.glob("store/trust/sets/*"))
    for go_back in (restore, lambda: (office.lose_database(), office.cli("rebuild"))):
        if witness != "store":
            newest.unlink()
        go_back()
        office.run()
        assert office.json("trust", "list", "--history") == history
        assert "protected" not in office.states() and newest.exists()


def test_a_lost_certificate_is_told_until_it_is_added_again(office, root):
    add = ("trust", "add", root, "--for", "signers", "--for", "timestamps")
    office.cli(*add)
    office.protected()
    shutil.rmtree(office.folder / "store/trust/certificates")
    assert [each["kind"] for each in office.json("verify", expect=1)] == ["missing"]
    assert "trust add" in office.cli("run", "--once", expect=1).stdout
    assert "is lost" in office.cli("trust", "list").stdout
    office.cli(*add)
    assert office.run().ok
    assert_whole(office)


def test_a_package_carries_the_anchors_with_their_purposes(office, provider):
    other = provider.issue("Other", "root")
    office.cli("trust", "add", office.write("other.pem", other.pem), "--for", "signers")
    office.protected()
    office.cli("export", "--package", "--output", office.place / "bag")
    bagit.Bag(str(office.place / "bag")).validate()
    metadata = office.place / "bag/metadata"
    rows = csv.DictReader((metadata / "anchors.csv").read_text("utf-8-sig").splitlines())
    assert {
        (metadata / row["file"]).read_bytes(): (row["file"].partition("/")[0], row["purposes"])
        for row in rows
    } == {
        provider.root.pem: ("anchors", " ".join(EVERYTHING)),
        other.pem: ("signers-anchors", "signers"),
    }
    assert len(list(office.place.glob("bag/metadata/trust/*/*"))) == 4


def test_a_worker_must_agree_on_purposes(tmp_path, sandbox, provider, postgres):
    office = Office(tmp_path, sandbox, database=postgres.new_database())
    office.configure(cluster=True, workers=1, trust=[])
    root = office.write("root.pem", provider.root.pem)
    office.cli("trust", "add", root, "--for", "signers", "--for", "timestamps")
    office.add_samples()
    environment = {"PRESERVATION_TRUST": str(root), "PYTHONPATH": str(ROOT)}
    with (
        worker_of(office, env=environment) as trusting,
        running(office.start("run", "--once")) as scheduler,
    ):
        assert "`trust`" in trusting.stderr.readline()
        with worker_of(office):  # which has its anchors from the store alone
            assert "1 time-stamp added" in scheduler.communicate(timeout=120)[0]
    assert_whole(office, revisions=2)
