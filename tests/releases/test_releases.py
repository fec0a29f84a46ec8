"""The two promises to whoever runs a release: their archive opens whole, and their scripts work."""

import json
import shutil
from datetime import UTC, datetime

import pytest

from preservation.archive.creation import set_sandbox_clock
from preservation.clock import Clock
from preservation.sandbox.provider import Provider
from tests.helpers.office import cli_in_process, json_lines
from tests.helpers.servers import serving
from tests.releases.making import RELEASES, has_commit, make, unpack
from tests.releases.script import survey

SOURCES = [(commit, unpack) for commit in RELEASES]
SOURCES += [(commit, make) for commit in RELEASES if has_commit(commit)]
JUDGED_ANEW = {"stripped.pdf", "bundle.zip"}
# What no upgrade changes, whatever it makes of the document.
RECORDED = ("id", "name", "revisions", "size", "added_at", "reference", "tags", "hold")


class Inherited:
    """An archive as a release left it, in the hands of today's code."""

    def __init__(self, place, folder):
        self.folder = shutil.copytree(place / "archive", folder)
        self.said = json.loads((place / "said.json").read_text())
        offset = datetime.fromisoformat(self.said["now"]) - datetime.now(UTC)
        set_sandbox_clock(self.folder, Clock(offset))

    def cli(self, *arguments, expect=0):
        return cli_in_process("--archive", self.folder, *arguments, expect=expect)

    def json(self, *arguments):
        return json_lines(self.cli(*arguments, "--json").stdout)

    def listed(self, *keys):
        return by_name(self.json("list"), keys)

    def assert_whole(self):
        assert self.json("verify") == []
        assert "in dispute" in self.cli("delete", "lease.pdf", "--reason", "x", expect=1).stderr
        deleted = self.said["deleted"]
        assert deleted not in {each["id"] for each in self.json("list")}
        assert not list(self.folder.glob(f"store/documents/*/{deleted}/*"))


def by_name(documents, keys):
    return {each["name"]: [each[key] for key in keys] for each in documents}


def as_then(today, then):
    """Keys may be added, and sentences may change."""
    keys = [key for key in then[0] if key != "reason"]
    return [[each[key] for key in keys] for each in today] == [
        [each[key] for key in keys] for each in then
    ]


@pytest.fixture(scope="module", params=SOURCES, ids=lambda each: f"{each[0]}-{each[1].__name__}")
def released(request, tmp_path_factory):
    (commit, obtain), place = request.param, tmp_path_factory.mktemp("released")
    obtain(commit, place)
    return place


@pytest.fixture
def archive(released, tmp_path):
    return Inherited(released, tmp_path / "archive")


@pytest.fixture
def tokens(monkeypatch):
    """The requests to the archive's own TSA, which runs in this process."""
    requests, answer = [], Provider.token

    def counting(*arguments):
        requests.append(arguments)
        return answer(*arguments)

    monkeypatch.setattr(Provider, "token", counting)
    return requests


def test_its_archive_opens_whole_and_goes_on(archive, tokens):
    said = archive.said
    assert as_then(archive.json("list"), said["list"])
    assert as_then(archive.json("audit")[: len(said["audit"])], said["audit"])
    for document, history in said["history"].items():
        assert as_then(archive.json("show", document)[0]["history"], history)
    assert len(list(archive.folder.glob("store/ledger/*.tst"))) > 1
    archive.assert_whole()

    judge_again(archive, tokens)

    before = archive.listed("revisions", "state")
    archive.cli("sandbox", "advance", "2000d")
    archive.cli("run", "--once")
    assert tokens
    assert archive.listed("revisions", "state") == {
        name: [revisions + 1, state] for name, (revisions, state) in before.items()
    }
    archive.assert_whole()


def judge_again(archive, tokens):
    then = by_name(archive.said["list"], ["verdict"])
    assert then["stripped.pdf"] == ["passed"]
    with serving(lambda _: (200, {}, b"")) as alerts:
        settings = archive.folder / "preservation.toml"
        released = settings.read_text()
        settings.write_text(f'alerts = ["{alerts.url.replace("http", "json")}"]\n{released}')
        [report] = archive.json("run", "--once")
        settings.write_text(released)
    assert (report["examined"], report["renewed"], report["trees"]) == (len(then), 0, len(tokens))
    [tree] = archive.json("audit", "--kind", "evidence_record")
    assert tree["detail"]["leaves"] == len(then)
    assert "hash trees" in (archive.folder / "store/evidence-records/README.txt").read_text()
    tokens.clear()
    assert archive.listed(*RECORDED) == by_name(archive.said["list"], RECORDED)

    today = archive.listed("state", "verdict", "reason")
    assert {tuple(today[name][:2]) for name in today.keys() - JUDGED_ANEW} == {
        ("protected", "passed")
    }
    assert today["stripped.pdf"][:2] == ["unproven", "failed"]
    assert today["bundle.zip"][0] == "unproven" and "a ZIP archive" in today["bundle.zip"][2]
    events = archive.json("audit", "stripped.pdf", "--kind", "reassessment")
    assert [each["outcome"] for each in events] == ["no longer passes"]
    assert any("--kind reassessment" in json.loads(each.body)["message"] for each in alerts.seen)
    assert "verdict_changed" in (archive.folder / "alerts.json").read_text()


def test_its_store_alone_gives_the_archive_back(archive):
    for file in archive.folder.glob("archive.db*"):
        file.unlink()
    archive.cli("rebuild")
    assert archive.listed(*RECORDED) == by_name(archive.said["list"], RECORDED)
    for document, history in archive.said["history"].items():
        stamps = [{key: each[key] for key in ("sha256", "token_serial")} for each in history]
        assert as_then(archive.json("show", document)[0]["history"], stamps)
    archive.assert_whole()


def test_all_of_its_interface_is_still_there(archive):
    then = set(archive.said["interface"])
    assert then >= {
        "command export --package",
        "key show: signatures.why_not_higher",
        "route GET /api/v1/documents/{document}",
        "route GET /healthz",
        "column report_events.kind",
        "setting tsa.rate_limit",
        "library Archive.add(allow_unsigned)",
        "attribute document.next_step",
    }
    assert then - set(survey(archive.folder)) == set()
