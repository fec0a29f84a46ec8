"""The two promises to whoever runs a release: their archive opens whole, and their scripts work."""

import json
import shutil
from datetime import UTC, datetime

import pytest

from preservation.archive.creation import set_sandbox_clock
from preservation.basics.clock import Clock
from preservation.sandbox.provider import Provider
from tests.helpers.office import cli_in_process, json_lines
from tests.helpers.servers import serving
from tests.releases.making import RELEASES, has_commit, make, unpack
from tests.releases.script import survey

SOURCES = [(commit, unpack) for commit in RELEASES]
SOURCES += [(commit, make) for commit in RELEASES if has_commit(commit)]
PROTECTED, FAILED = ["protected", "passed"], ["unproven", "failed"]
# The state and verdict that a release gave, and today's. All other documents keep theirs.
JUDGED_ANEW = {
    "f5ff26d": {
        "stripped.pdf": (PROTECTED, FAILED),
        "bundle.zip": (PROTECTED, ["unproven", "indeterminate"]),
    },
    "049f2bf": {
        "profile.pdf": (["blocked", "indeterminate"], PROTECTED),
        "profile-signed.pdf": (["blocked", "passed"], PROTECTED),
        "profile-signed-twice.pdf": (["blocked", "failed"], PROTECTED),
        "permissions.pdf": (["blocked", "indeterminate"], PROTECTED),
        "nitro.pdf": (FAILED, PROTECTED),
    },
}
# Some names of each kind that a release brought, to show that the survey finds them.
BROUGHT = {
    "f5ff26d": {
        "command export --package",
        "key show: signatures.why_not_higher",
        "route GET /api/v1/documents/{document}",
        "route GET /healthz",
        "column report_events.kind",
        "setting tsa.rate_limit",
        "library Archive.add(allow_unsigned)",
        "attribute document.next_step",
    },
    "049f2bf": {
        "command trust add --for",
        "key show: evidence_record.stamps.chain",
        "key status: todo.can_acknowledge",
        "key refusals: note",
        "key trust missing: fingerprint",
        "route POST /api/v1/documents/{document}/evidence-record",
        "route GET /api/v1/todo gives remedy",
        "setting oidc.issuer",
        "library Archive.export(evidence_record)",
        "attribute export.earlier_records",
    },
}
# What no upgrade changes, whatever it makes of the document.
RECORDED = ("id", "name", "revisions", "size", "added_at", "reference", "tags", "hold")
ANCHOR = ("fingerprint", "purposes")


class Inherited:
    """An archive as a release left it, in the hands of today's code."""

    def __init__(self, commit, place, folder):
        self.commit = commit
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
        anchors = by_name(self.json("trust", "list"), ANCHOR)
        assert by_name(self.said.get("anchors", []), ANCHOR).items() <= anchors.items()

    def assert_exports_pass(self, place):
        """With their records where they need them, for someone who has only the anchors."""
        self.cli("export", "--all", "--output", place)
        for name, [verdict] in self.listed("verdict").items():
            if verdict == "passed":
                record = place / f"{name}.ers"
                flags = ["--evidence-record", record] if record.exists() else []
                assert self.json("inspect", place / name, *flags)[0]["verdict"] == verdict, name


def by_name(documents, keys):
    return {each["name"]: [each[key] for key in keys] for each in documents}


def as_then(today, then):
    """Keys may be added, and sentences may change."""
    keys = [key for key in then[0] if key != "reason"]
    return [[each[key] for key in keys] for each in today] == [
        [each[key] for key in keys] for each in then
    ]


@pytest.fixture(scope="module", params=SOURCES, ids=lambda each: f"{each[0]}-{each[1].__name__}")
def released(request, tmp_path_factory, need):
    (commit, obtain), place = request.param, tmp_path_factory.mktemp("released")
    if obtain is make:
        need("xmlsec1")
    obtain(commit, place)
    return commit, place


@pytest.fixture
def archive(released, tmp_path):
    return Inherited(*released, tmp_path / "archive")


@pytest.fixture
def tokens(monkeypatch):
    """The requests to the archive's own TSA, which runs in this process."""
    requests, answer = [], Provider.token

    def counting(*arguments):
        requests.append(arguments)
        return answer(*arguments)

    monkeypatch.setattr(Provider, "token", counting)
    return requests


def test_its_archive_opens_whole_and_goes_on(archive, tokens, tmp_path):
    said = archive.said
    assert as_then(archive.json("list"), said["list"])
    assert as_then(archive.json("audit")[: len(said["audit"])], said["audit"])
    for document, history in said["history"].items():
        assert as_then(archive.json("show", document)[0]["history"], history)
    assert len(list(archive.folder.glob("store/ledger/*.tst"))) > 1
    archive.assert_whole()

    report, alerts = judge_again(archive)
    if archive.commit == "f5ff26d":
        assert_first_tree_and_alert(archive, report, alerts, tokens)
    else:
        assert_only_the_accused_were_stamped(archive, report)

    before = archive.listed("revisions", "state", "protected_by")
    tokens.clear()
    archive.cli("sandbox", "advance", "2000d")
    archive.cli("run", "--once")
    assert tokens
    assert archive.listed("revisions", "state", "protected_by") == {
        name: [revisions + (way == "document-timestamp"), state, way]
        for name, (revisions, state, way) in before.items()
    }
    archive.cli("sandbox", "advance", "400d")  # beyond every token that the release bought
    archive.assert_exports_pass(tmp_path / "exported")
    archive.assert_whole()


def judge_again(archive):
    """One pass, with no other command, gives each document today's verdict."""
    then, anew = by_name(archive.said["list"], ["state", "verdict"]), JUDGED_ANEW[archive.commit]
    assert {name: then[name] for name in anew} == {name: old for name, (old, _) in anew.items()}
    with serving(lambda _: (200, {}, b"")) as alerts:
        settings = archive.folder / "preservation.toml"
        released = settings.read_text()
        settings.write_text(f'alerts = ["{alerts.url.replace("http", "json")}"]\n{released}')
        [report] = archive.json("run", "--once")
        settings.write_text(released)
    assert report["examined"] == len(then)
    assert archive.listed("state", "verdict") == then | {n: new for n, (_, new) in anew.items()}
    return report, [json.loads(each.body)["message"] for each in alerts.seen]


def assert_first_tree_and_alert(archive, report, alerts, tokens):
    assert (report["renewed"], report["trees"]) == (0, len(tokens))
    [tree] = archive.json("audit", "--kind", "evidence_record")
    assert tree["detail"]["leaves"] == len(archive.said["list"])
    assert "hash trees" in (archive.folder / "store/evidence-records/README.txt").read_text()
    assert archive.listed(*RECORDED) == by_name(archive.said["list"], RECORDED)
    assert "a ZIP archive" in archive.listed("reason")["bundle.zip"][0]
    events = archive.json("audit", "stripped.pdf", "--kind", "reassessment")
    assert [each["outcome"] for each in events] == ["no longer passes"]
    assert any("--kind reassessment" in each for each in alerts)
    assert "verdict_changed" in (archive.folder / "alerts.json").read_text()


def assert_only_the_accused_were_stamped(archive, report):
    keys = (*RECORDED, "protected_by", "acknowledged")
    then, today = by_name(archive.said["list"], keys), archive.listed(*keys)
    assert then["note.pdf"][-2] == "evidence-record" and then["altered.pdf"][-1] == "no other copy"
    changed = {name for name in then if then[name] != today[name]}
    assert changed <= JUDGED_ANEW[archive.commit].keys() and report["renewed"] == len(changed)
    causes = {each["cause"].partition(":")[0] for each in archive.json("status")[0]["todo"]}
    assert causes == {"untrusted", "refused"}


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
    assert then >= BROUGHT[archive.commit]
    assert then - set(survey(archive.folder)) == set()
