"""Inboxes, the folder of current versions, alerts and monitoring."""

import json
import os
import time

import pytest

from preservation.sandbox.samples import signed_pdf
from preservation.sandbox.tokens import TsaFault
from tests.conftest import ROOT
from tests.helpers.judges import run
from tests.helpers.office import DAY, HOUR, PROGRAM, YEAR, spoil
from tests.helpers.servers import serving


def aged(path):
    os.utime(path, (time.time() - 600, time.time() - 600))
    return path


@pytest.mark.both_databases
@pytest.mark.quick
def test_the_inbox_waits_for_a_file_and_never_touches_it(office):
    office.configure(inboxes=[office.files])
    pdf = signed_pdf(office.sandbox, "B-LTA", "x")
    file = office.write("2027/scan.pdf", pdf)
    aged(office.write("other.pdf.part", pdf))
    assert office.run().ok and office.documents() == []

    aged(office.write("2027/scan.pdf", pdf[:-900]))  # its writer has stalled
    assert [office.run().failed, office.run().failed] == [1, 0]
    before = aged(office.write("2027/scan.pdf", pdf)).stat()
    assert office.run().ok and office.run().ok
    assert [(each.name, each.state) for each in office.documents()] == [
        ("2027/scan.pdf", "protected")
    ]
    assert (file.read_bytes(), file.stat().st_mtime_ns) == (pdf, before.st_mtime_ns)
    assert [each.outcome for each in office.events("intake")] == ["refused", "added", "replaced"]


def test_a_missing_inbox_is_told_and_stops_nothing_else(office):
    office.configure(inboxes=[office.place / "gone"])
    office.add_samples()
    report = office.run()
    assert (report.renewed, report.failed) == (1, 1)


@pytest.mark.both_databases
def test_the_export_folder_is_kept_current_and_nothing_is_overwritten(office):
    out = office.place / "out"
    (out / "sub").mkdir(parents=True)
    (out / "mine.pdf").write_bytes(b"someone's own file")
    (office.place / "elsewhere").mkdir()
    (out / "link").symlink_to(office.place / "elsewhere")
    names = [
        "sub/same.pdf",
        "sub/same.pdf",
        "mine.pdf",
        "../../escape.pdf",
        "/etc/x.pdf",
        "link/x.pdf",
        "mine.pdf/y.pdf",
        "é" * 300,
    ]
    ids = office.protected(len(names))
    for document, name in zip(ids, names, strict=True):
        office.cli("edit", document, "--name", name)

    def contents():
        return {path.read_bytes() for path in out.rglob("*") if path.is_file()} - {
            b"someone's own file"
        }

    assert "Wrote 8 documents" in office.cli("export", "--all", "--output", out).stdout
    assert contents() == {office.export(each).read_bytes() for each in ids}
    assert (out / "sub/same.pdf").exists() and (
        out / "mine.pdf"
    ).read_bytes() == b"someone's own file"
    assert list((office.place / "elsewhere").iterdir()) == []
    assert "Wrote 0 documents" in office.cli("export", "--all", "--output", out).stdout

    office.configure(export_to=out)
    office.wait_until_due()
    assert office.run().renewed == 8
    assert contents() == {office.export(each).read_bytes() for each in ids}


@pytest.fixture
def alerts(office):
    with serving(lambda _: (200, {}, b"")) as server:
        office.configure(alerts=[server.url.replace("http", "json")])
        yield lambda: [json.loads(each.body)["message"] for each in server.seen]


def test_failing_renewals_are_told_once_and_again_as_the_days_run_out(office, provider, alerts):
    office.protected(5)
    assert alerts() == []
    office.wait_until_due()
    provider.behaviour.tsa_fault = TsaFault.DOWN
    for _ in range(4):
        office.run()
        office.wait(5 * HOUR)
    assert len(alerts()) == 1
    assert "5 documents failing to be renewed; the nearest has 363 days left" in alerts()[0]
    office.wait(350 * DAY)
    office.run()
    assert "13 days left" in alerts()[1]
    office.wait(20 * DAY)
    office.run()
    assert "5 documents lapsed" in alerts()[2]


def damage(office, provider, document):
    spoil(office.parts(document) / "0000.pdf")
    office.wait(91 * DAY)


def revocation(office, provider, document):
    provider.revoke(provider.tsa)
    office.wait(DAY)


def small_budget(office, provider, document):
    office.configure(tsa=[{"url": provider.tsa_url, "budget": 1}])
    office.add_samples()


def no_new_certificate(office, provider, document):
    provider.behaviour.rotates = False
    office.wait(5.5 * YEAR)


def no_database(office, provider, document):
    office.lose_database()


@pytest.mark.parametrize(
    ("trouble", "words", "exit_code"),
    [
        (damage, "1 document damaged", 1),
        (revocation, "has been revoked; 1 document rested on it", 1),
        (small_budget, "1 of 1 tokens left in its budget, and keeps 1", 0),
        (no_new_certificate, "no TSA can extend", 0),
        (no_database, "A pass could not run", 2),
    ],
)
@pytest.mark.both_databases
def test_each_kind_of_trouble_is_told(office, provider, alerts, trouble, words, exit_code):
    trouble(office, provider, *office.protected())
    office.cli("run", "--once", expect=exit_code)
    [message] = alerts()
    assert words in message


@pytest.mark.both_databases
@pytest.mark.quick
def test_a_lapse_is_told_even_if_the_same_pass_stamps_the_document(office, alerts):
    office.protected()
    office.wait(7 * YEAR)
    assert office.run().renewed == 1
    assert "1 document could be proved until recently" in alerts()[-1]
    office.cli("status", "--check", expect=2)
    office.wait(8 * DAY)
    office.run()
    office.cli("status", "--check")


def test_an_alert_that_is_not_delivered_is_sent_again(office):
    status = [500]
    with serving(lambda _: (status[0], {}, b"")) as server:
        office.configure(
            alerts=[server.url.replace("http://", "json://clerk:hunter2@")],
            inboxes=[office.place / "gone"],
        )
        result = office.cli("run", "--once", expect=1)
        assert (
            "could not be delivered" in result.stdout
            and "hunter2" not in result.stdout + result.stderr
        )
        status[0], refused = 200, len(server.seen)
        office.run()
        office.run()
    assert len(server.seen) == refused + 1


@pytest.mark.both_databases
@pytest.mark.quick
def test_status_check_speaks_the_language_of_monitoring(office, provider):
    assert office.cli("status", "--check", expect=2).stdout.startswith("CRITICAL: SANDBOX: No pass")
    office.protected()
    assert "OK: " in office.cli("status", "--check").stdout
    office.wait(2 * DAY)
    office.cli("status", "--check", expect=2)
    provider.behaviour.rotates = False
    office.wait_until_due()
    office.run()
    assert "due=1" in office.cli("status", "--check", expect=1).stdout
    office.lose_database()
    assert office.cli("status", "--check", expect=3).stdout.startswith("UNKNOWN")


def test_systemd_accepts_the_units(tmp_path, need):
    need("systemd-analyze")
    units = [each for each in (ROOT / "deploy").iterdir() if each.suffix in (".service", ".timer")]
    for unit in units:
        (tmp_path / unit.name).write_text(
            unit.read_text().replace("/opt/preservation/bin/preservation", PROGRAM)
        )
    result = run("systemd-analyze", "verify", *tmp_path.iterdir())
    assert (len(units), result.returncode, result.stderr) == (4, 0, "")
