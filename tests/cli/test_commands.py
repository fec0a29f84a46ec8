"""The command line, through the installed program."""

import base64
import hashlib
import json
import os
import re
import shlex
import signal
import socket
from contextlib import closing
from datetime import UTC, datetime

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7
from pyhanko.pdf_utils.reader import PdfFileReader
from typer.main import get_command

from preservation.archive.locking import exclusively
from preservation.archive.repository import ArchiveConfig
from preservation.cli.main import app
from preservation.pki.anchors import read_anchors
from preservation.sandbox.samples import blank_pdf, signed_pdf
from preservation.sandbox.tokens import TsaFault
from tests.helpers.office import YEAR, cli, cli_in_process, json_lines, until


def test_the_demo_keeps_its_samples_while_their_copies_lapse(tmp_path):
    story = cli("demo", cwd=tmp_path).stdout
    for words in (
        "SANDBOX",
        "rolls over",
        "Due, as SHA-256 ends",
        "lapsed",
        "keep 5 documents proved",
    ):
        assert words in story
    assert len(re.findall(r"protected +passed .* indeterminate +indeterminate", story)) == 5
    stamps = story.count(": 5 time-stamps")
    assert re.search(rf"document-timestamps +{5 * stamps} ", story)
    renewals = story.partition("is compromised")[0].count("records are renewed with 1 token")
    assert stamps > 2 and re.search(rf"evidence-records +{renewals} +{renewals}\n", story)
    documents = json_lines(cli("--archive", tmp_path / "demo-archive", "list", "--json").stdout)
    assert [(d["state"], d["verdict"], d["sandbox"]) for d in documents] == [
        ("protected", "passed", True)
    ] * 5


def test_the_demo_takes_other_files_and_contacts_none_of_their_hosts(tmp_path, sandbox, provider):
    (tmp_path / "mine.pdf").write_bytes(signed_pdf(sandbox, "B-B", "mine"))
    story = cli("demo", "mine.pdf", cwd=tmp_path).stdout
    assert "mine.pdf  unproven" in story
    assert "cannot vouch for real signers" in story.partition("Took in")[0]
    assert provider.requests.total() == 0


@pytest.mark.quick
def test_a_practice_archive_needs_no_account(tmp_path):
    cli("init", "--sandbox", cwd=tmp_path)
    cli("add", "archive/sandbox/samples/invoice.pdf", cwd=tmp_path)
    cli("sandbox", "advance", "1h", cwd=tmp_path)
    log = json_lines(cli("run", "--once", cwd=tmp_path).stderr)
    assert [(each["event"], each["sandbox"]) for each in log if "name" in each] == [
        ("stamped", True)
    ]
    assert cli("list", cwd=tmp_path).stdout.startswith("SANDBOX")
    cli("sandbox", "advance", "10y", cwd=tmp_path)
    assert json.loads(cli("list", "--json", cwd=tmp_path).stdout)["state"] == "lapsed"


@pytest.mark.parametrize(
    ("flags", "hosts"),
    [
        ("--sandbox", ["sandbox.invalid"]),
        ("--sandbox --allow-host 127.0.0.1", ["127.0.0.1"]),
        ("--sandbox --tsa http://me:pw@[::1]:8/a --tsa http://[::1]/b --eu-trusted-lists", ["::1"]),
        ("--tsa http://127.0.0.1:8/a --eu-trusted-lists", ["public"]),
    ],
)
def test_a_practice_archive_is_allowed_only_its_own_hosts(tmp_path, flags, hosts):
    cli_in_process("--archive", tmp_path, "init", *flags.split())
    assert ArchiveConfig.at(tmp_path).settings.allow_hosts == hosts


def test_a_practice_archive_begins_after_the_second_in_which_its_samples_were_stamped(tmp_path):
    cli_in_process("--archive", tmp_path, "init", "--sandbox")
    made_last = tmp_path / "sandbox/problems/order.pdf"
    written = datetime.fromtimestamp(int(made_last.stat().st_mtime), UTC)
    with made_last.open("rb") as file:
        [token] = PdfFileReader(file).embedded_signatures[0].signer_info["unsigned_attrs"]
    stamp = token["values"][0]["content"]["encap_content_info"]["content"].parsed
    assert stamp["gen_time"].native < written + ArchiveConfig.at(tmp_path).clock.offset


def test_a_real_archive_refuses_sandbox_anchors(tmp_path, sandbox, provider, office):
    arguments = ("--archive", tmp_path / "real", "init", "--tsa", provider.tsa_url, "--trust")
    assert "from the sandbox" in cli(*arguments, sandbox.anchors, expect=2).stderr
    assert not (tmp_path / "real").exists()
    (office.folder / "sandbox/clock").unlink()
    assert "from the sandbox" in cli("--archive", office.folder, "run", "--once", expect=2).stderr


def test_init_contacts_no_one_and_never_replaces_an_archive(tmp_path, sandbox, provider):
    arguments = ("init", "--sandbox", "--tsa", provider.tsa_url, "--trust", sandbox.anchors)
    cli(*arguments, env={"PRESERVATION_ARCHIVE": str(tmp_path / "a")})
    settings = (tmp_path / "a/preservation.toml").read_text()
    assert "# renew_before" in settings and provider.tsa_url in settings
    assert "cat 0000.pdf *.update" in (tmp_path / "a/store/README.txt").read_text()
    assert "already an archive" in cli("--archive", tmp_path / "a", *arguments, expect=2).stderr
    assert provider.requests.total() == 0


def test_anchors_come_in_every_form(tmp_path, provider):
    roots = [provider.issue(f"root {number}", "root") for number in range(7)]
    (tmp_path / "anchors/deep").mkdir(parents=True)
    files = {
        "one.der": roots[0].der,
        "bundle.pem": b"# two roots\r\n" + (roots[1].pem + roots[2].pem).replace(b"\n", b"\r\n"),
        "deep/seven.p7b": pkcs7.serialize_certificates(
            [r.certificate for r in roots[3:5]], Encoding.DER
        ),
        "text.p7c": pkcs7.serialize_certificates([roots[5].certificate], Encoding.PEM),
        "notepad.crt": roots[6].pem.decode().encode("utf-16"),
        "README.txt": b"not a certificate",
    }
    for name, data in files.items():
        (tmp_path / "anchors" / name).write_bytes(data)
    assert {each.der for each in read_anchors([tmp_path / "anchors"])} == {r.der for r in roots}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["status"], "There is no archive"),
        (["init"], "--tsa URL"),
        (["init", "--tsa", "tsa.example", "--trust", "."], "starts with http"),
        (
            ["init", "--tsa", "http://127.0.0.1:1", "--trust", "nothing.pem"],
            "nothing.pem does not exist",
        ),
        (["inspect", "x.pdf", "--at", "next year"], "is not a date"),
    ],
)
def test_a_wrong_call_says_what_to_do(tmp_path, arguments, words):
    assert words in cli(*arguments, expect=2, cwd=tmp_path).stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.quick
def test_add_refuses_by_name_and_takes_the_rest(office, provider):
    good = signed_pdf(office.sandbox, "B-LTA", "good")
    office.write("2027/good.pdf", good)
    office.write("2027/z-copy.pdf", good)
    office.write("notes.pdf", b"hello")
    office.write("empty.pdf", b"")
    office.write("cut.pdf", good[:-2000])
    office.write("plain.pdf", blank_pdf("plain"))
    office.write("Thumbs.db", b"clutter")
    result = office.cli("add", office.files, office.files / "absent.pdf", expect=1)
    causes = {
        "notes.pdf": "not a PDF",
        "empty.pdf": "empty",
        "cut.pdf": "truncated",
        "plain.pdf": "no signature",
        "absent.pdf": "No such file",
    }
    lines = result.stderr.splitlines()
    assert len(lines) == len(causes)
    for name, cause in causes.items():
        assert any(f"{name}: " in line and cause in line for line in lines)
    assert "Added 1 document; 1 already in the archive; 5 refused" in result.stdout
    [document] = office.json("list")
    assert document["id"] == hashlib.sha256(good).hexdigest()
    assert (office.files / "2027/good.pdf").read_bytes() == good
    assert provider.requests.total() == 0


def test_an_exported_revision_makes_no_second_document(office):
    [document] = office.protected()
    [receipt] = office.json("add", office.export(document))
    assert (receipt["result"], receipt["id"]) == ("known", document)


def test_an_unsigned_file_can_be_stamped_alone(office):
    office.cli("add", "--allow-unsigned", office.write("plain.pdf", blank_pdf("plain")))
    assert office.states() == {"pending"}
    office.settle()
    [info] = office.documents()
    assert (info.state, info.verdict, office.tokens) == ("protected", "passed", 1)


@pytest.mark.both_databases
@pytest.mark.quick
def test_list_show_status_and_inspect_agree(office):
    [document] = office.protected()
    [listed] = office.json("list")
    assert (listed["state"], listed["verdict"], listed["revisions"]) == ("protected", "passed", 2)
    assert listed["protected_until"] == office.provider.tsa.not_after.isoformat().replace(
        "+00:00", "Z"
    )
    for name in (document, document[:6], "sample0.pdf"):
        [shown] = office.json("show", name)
        assert shown.items() >= listed.items()
    [inspected] = office.json("inspect", office.export(document))
    assert inspected["protected_until"] == listed["protected_until"]
    assert [(s["kind"], s["level"], s["intact"]) for s in inspected["signatures"]] == [
        ("signature", "B-LTA", True),
        ("document_timestamp", None, True),
    ]
    assert "was not looked up" in inspected["signatures"][1]["warnings"][0]
    assert office.json("status")[0]["states"]["protected"] == 1
    assert "It is renewed from" in office.cli("show", document).stdout
    assert "no document" in office.cli("show", "other.pdf", expect=2).stderr


@pytest.mark.both_databases
def test_time_alone_ends_protection_in_every_view(office):
    [document] = office.protected()
    office.wait(7 * YEAR)
    info = office.info(document)
    assert (info.state, info.verdict) == ("lapsed", "indeterminate")
    assert office.json("status")[0]["states"]["lapsed"] == 1


@pytest.mark.both_databases
def test_names_stay_text(office):
    name = "[red]\x1b[2J%_'; DROP TABLE documents;--\n.pdf"
    office.add(signed_pdf(office.sandbox, "B-B", "x", office.provider.issue("[/]\x1b]0;x")), name)
    for printed in (office.cli("list").stdout, office.cli("show", name).stdout):
        assert "\x1b" not in printed and "[red]\\x1b[2J%_'; DROP TABLE" in printed


def test_export_never_replaces_another_file_or_writes_into_the_store(office):
    [document] = office.protected()
    other = office.write("other.pdf", b"precious")
    assert "--force" in office.cli("export", document, "--output", other, expect=2).stderr
    assert other.read_bytes() == b"precious"
    office.cli(
        "export", document, "--output", office.parts(document) / "0000.pdf", "--force", expect=2
    )
    assert (
        "0 to 1" in office.cli("export", document, "-o", other, "--revision", "2", expect=2).stderr
    )


@pytest.mark.both_databases
@pytest.mark.quick
def test_a_dry_run_tells_the_plan_and_does_nothing(office, provider):
    [document] = office.add_samples(level="B-B")
    events = office.sql("SELECT count(*) FROM events")
    [intention] = office.json("run", "--dry-run")
    assert (intention["id"], intention["stamp"]) == (document, "first time-stamp")
    assert 'revocation data for "Signer of sample0.pdf"' in intention["fetch"]
    assert provider.requests.total() == 0
    assert office.sql("SELECT count(*) FROM events") == events


@pytest.mark.quick
def test_renew_stamps_now(office):
    first, second = office.protected(2)
    office.cli("renew", first)
    assert [office.info(each).revisions for each in (first, second)] == [3, 2]
    assert office.detail(first).revisions[-1].reason == "asked for"


@pytest.mark.both_databases
def test_only_one_pass_works_at_a_time(office):
    office.add_samples()
    with office.repository() as repository, exclusively(repository):
        assert "Another pass" in office.cli("run", "--once").stderr
    assert office.tokens == 0


@pytest.mark.quick
def test_the_daemon_wakes_on_schedule_and_stops_on_sigterm(office, tmp_path):
    office.add_samples()
    with closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as systemd:
        systemd.bind(f"\0preservation-{office.provider.root.serial}")
        systemd.settimeout(60)
        environment = {
            "PRESERVATION_SCHEDULE": "1s",
            "NOTIFY_SOCKET": f"@preservation-{office.provider.root.serial}",
            "WATCHDOG_USEC": "1500000",
        }
        with office.start("run", env=environment) as daemon:
            try:
                assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
                until(lambda: office.states() == {"protected"})
                office.add_samples()
                until(lambda: office.states() == {"protected"})
            finally:
                daemon.send_signal(signal.SIGTERM)
            log = json_lines(daemon.communicate(timeout=60)[1])
    assert daemon.returncode == 0
    assert [each["event"] for each in log].count("stamped") == office.tokens == 2
    assert log[-1]["event"] == "stopped"


def test_a_supervisor_that_reads_no_more_does_not_hold_the_daemon(office):
    name = f"preservation-{office.provider.root.serial}"
    with closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as systemd:
        systemd.bind(f"\0{name}")
        with pytest.raises(BlockingIOError):
            for _ in range(100_000):
                with closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as sender:
                    sender.sendto(b"WATCHDOG=1", socket.MSG_DONTWAIT, f"\0{name}")
        with office.start("run", env=os.environ | {"NOTIFY_SOCKET": f"@{name}"}) as daemon:
            try:
                until(lambda: "pass finished" in daemon.stderr.readline())
                daemon.terminate()
                assert daemon.wait(timeout=60) == 0
            finally:
                daemon.kill()


@pytest.mark.worker_processes
def test_sigterm_finishes_what_is_in_hand_and_begins_no_more(office, provider):
    office.configure(workers=1, concurrency=1)
    office.add_samples(8)
    provider.behaviour.tsa_delay = 1
    with office.start("run", "--once") as process:
        until(lambda: provider.requests["tsa"])
        process.terminate()
        process.communicate(timeout=60)
    assert process.returncode == 0
    assert 0 < office.tokens == sum(each.revisions - 1 for each in office.documents()) < 8


def test_credentials_reach_the_tsa_and_nothing_else(office, provider):
    url = provider.tsa_url.replace("//", "//clerk:hunter2@") + "?key=hunter2"
    office.configure(tsa=[{"url": url}])
    office.add_samples()
    provider.behaviour.tsa_headers = {
        "Authorization": "Basic " + base64.b64encode(b"clerk:other").decode()
    }
    result = office.cli("run", "--once", expect=1)
    assert "check the credentials" in result.stdout
    assert "hunter2" not in result.stdout + result.stderr
    assert not any(b"hunter2" in file.read_bytes() for file in office.folder.glob("archive.db*"))
    office.cli(
        "run",
        "--once",
        env={"PRESERVATION_TSA_1_USERNAME": "clerk", "PRESERVATION_TSA_1_PASSWORD": "other"},
    )
    assert office.states() == {"protected"}


def test_archive_may_follow_the_command(office):
    assert (
        json_lines(cli("status", "--archive", office.folder, "--json").stdout)[0]["documents"] == 0
    )


def test_the_commands_that_init_suggests_work_as_printed(tmp_path):
    advice = cli("--archive", "my archive", "init", "--sandbox", cwd=tmp_path).stdout
    said = [
        cli(*shlex.split(command), cwd=tmp_path).stdout
        for command in re.findall("`preservation (.*?)`", advice)
    ]
    assert "Added 5 documents" in said[0] and "Looked at 5 documents" in said[1]


@pytest.mark.sqlite_only
def test_verify_says_how_to_recover_from_a_changed_event(office):
    office.protected()
    office.sql("DROP TRIGGER events_no_update")
    office.sql("UPDATE events SET actor = 'someone else' WHERE id = 2")
    said = office.cli("verify", expect=1).stdout
    assert "\nledger: Event 2 has been changed" in said and "preservation rebuild" in said
    office.lose_database()
    office.cli("rebuild")
    assert "agree" in office.cli("verify").stdout


def test_status_gives_the_hour_of_the_next_try(office, provider):
    office.protected()
    office.wait_until_due()
    provider.behaviour.tsa_fault = TsaFault.DOWN
    for _ in range(3):
        office.run()
    assert re.search(r"Next work +[\d-]+T\d\d:", office.cli("status").stdout)


@pytest.mark.parametrize(
    "command", ["add", "audit", "demo", "export", "inspect", "renew", "report"]
)
def test_usage_lines_double_no_brackets_or_dots(command):
    usage = cli_in_process(command, "--help").stdout.splitlines()[0]
    assert "[[" not in usage and usage.count("...") <= 1


def test_the_help_lists_each_command_once_under_its_task():
    text = cli_in_process("--help").stdout.partition("Getting started:")[2]
    listed = re.findall(r"^  ([a-z]+)  ", text, re.MULTILINE)
    assert sorted(listed) == sorted(get_command(app).commands)
