"""Settings that go bad stop no daemon, and are never silent."""

import json
import shutil
from threading import Event

import pytest

from preservation.library.operations import one_pass
from preservation.worker.scheduling.settings_reloader import SettingsReloader
from tests.helpers.office import Office, assert_whole, until
from tests.helpers.servers import serving
from tests.worker.scheduling.test_cluster import running, worker_of

pytestmark = pytest.mark.worker_processes


def listening(office):
    with serving(lambda _: (200, {}, b"")) as server:
        office.configure(alerts=[server.url.replace("http://", "json://clerk:hunter2@")])
        yield lambda: [json.loads(each.body)["message"] for each in server.seen]


@pytest.fixture
def alerts(office):
    yield from listening(office)


def mistype(office, line="renew_befor = '1y'"):
    file = office.folder / "preservation.toml"
    file.write_text(f"{line}\n{file.read_text()}")


def test_a_running_daemon_goes_on_after_a_typo_and_alerts(office, alerts):
    office.configure(schedule="1s")
    with running(office.start("run")) as daemon:
        until(lambda: "pass finished" in daemon.stderr.readline())
        [document] = office.add_samples()
        mistype(office)
        until(alerts)
        until(lambda: (office.parts(document) / "0001.update").exists())
        office.configure()
        until(lambda: office.json("status")[0]["attention"] == [])
    [message] = alerts()
    assert "last good" in message and "is it `renew_before`?" in message
    assert_whole(office, revisions=2)


def test_each_way_of_going_bad(office, provider, alerts):
    anchors = shutil.copytree(office.sandbox.anchors, office.place / "anchors")
    supplied, passwords = office.place / "supplied", office.write("passwords", b"secret")
    supplied.mkdir()
    office.configure(trust=[anchors], supplied=[supplied], passwords_file=passwords)
    file, good = office.folder / "preservation.toml", dict(office.settings)
    slips = {
        "not valid TOML": lambda: mistype(office, "digest = 'sha512"),
        "There is no archive": file.unlink,
        "names no TSA": lambda: file.write_text(""),
        "`schedule` is wrong": lambda: office.configure(schedule="often"),
        "never comes": lambda: office.configure(schedule="0 3 31 2 *"),
        "no such home folder": lambda: office.configure(supplied=["~no-such-user/crls"]),
        "null character": lambda: office.configure(store="sto\0re"),
        "Write `proxy`": lambda: office.configure(proxy="htp://clerk:secret@127.0.0.1:3128"),
        "[[tsa]] table names": lambda: office.configure(
            tsa=[good["tsa"][0] | {"tls_ca": "no.pem"}]
        ),
        "no Apprise URL": lambda: office.configure(alerts=["jsno://x"]),
        "archiv is missing or empty": lambda: office.configure(store=office.place / "archiv"),
        "The database of": lambda: office.configure(database="other.db"),
        "`eu_trusted_lists = true`": lambda: office.configure(qualified_tsa_only=True),
        "anchorz does not exist": lambda: office.configure(trust=[office.place / "anchorz"]),
        "half.pem": lambda: (anchors / "half.pem").write_bytes(provider.root.pem[:200]),
        "supplied does not exist": supplied.rmdir,
        "passwords file": passwords.unlink,
    }
    office.open().close()
    daemon = SettingsReloader(office.folder)
    for number, (words, slip) in enumerate(slips.items(), 1):
        assert daemon.config().settings_problem is None
        office.add_samples()
        slip()
        report = one_pass(daemon.config(), Event())
        assert (report.ok, report.renewed, len(alerts())) == (True, 1, number), words
        assert words in alerts()[-1] and "secret" not in alerts()[-1]
        if words == "passwords file":  # the settings themselves still load
            assert words in office.cli("status", "--check", expect=2).stdout
        office.settings = dict(good)
        office.configure()
        (anchors / "half.pem").unlink(missing_ok=True)
        supplied.mkdir(exist_ok=True)
        passwords.write_bytes(b"secret")
    assert one_pass(daemon.config(), Event()).ok
    office.cli("status", "--check")


@pytest.mark.parametrize("command", [["run", "--once"], ["run"], ["worker"]], ids=" ".join)
@pytest.mark.parametrize("line", ["renew_befor = '1y'", "digest = 'sha512", "supplied = ['gone']"])
def test_what_cannot_start_alerts_all_the_same(office, alerts, command, line):
    file = office.folder / "preservation.toml"
    file.write_text(file.read_text().replace('alerts = ["', 'alerts = [\n  "'))
    mistype(office, line)
    for _ in range(2):
        error = office.cli(*command, expect=2).stderr
    [message] = alerts()
    assert error.removeprefix("Error: ").strip() in message and "hunter2" not in message
    assert office.cli("status", "--check", expect=None).returncode > 1


def test_a_fault_of_ours_that_stops_a_pass_is_an_alert(office, alerts, monkeypatch):
    monkeypatch.setattr("preservation.library.operations.run_pass", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        office.cli("run", "--once")
    [message] = alerts()
    assert "a fault in this program (ZeroDivisionError" in message
    assert "ZeroDivisionError" in office.cli("status", "--check", expect=2).stdout


def test_a_worker_goes_on_after_a_typo_and_alerts(tmp_path, sandbox, postgres):
    office = Office(tmp_path, sandbox, database=postgres.new_database())
    office.configure(cluster=True, workers=1, store=office.folder / "store")
    office.add_samples()
    for alerts in listening(office):
        machine = shutil.copytree(office.folder, tmp_path / "machine")
        with worker_of(office, "--archive", machine):
            (machine / "preservation.toml").write_text("cluster = yes")
            assert "1 time-stamp added" in office.cli("run", "--once").stdout
        [message] = alerts()
        assert "last good" in message
