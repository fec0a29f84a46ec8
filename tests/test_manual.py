"""The manual's commands give what it shows, its links lead somewhere, and its reference is current."""

import re
import shlex
import subprocess

import pytest

from docs_generator.pages import DOCS, generated
from tests.helpers.office import ROOT, cli_in_process

# What differs from run to run: times, dates, hashes, years in names, and the numbers of events.
VARYING = r"\d{4}-\d\d-\d\d(?:T[\d:]+Z)?", r"\b[0-9a-f]{8,64}\b", r"\b20\d\d\b", r"^\d+(?=  )"


def steps(page):
    """Each command of its `console` blocks, with the lines shown under it."""
    blocks = re.findall(r"```console\n(.*?)```", page.read_text(), re.DOTALL)
    for step in re.split(r"^\$ ", "".join(blocks), flags=re.MULTILINE)[1:]:
        command, *shown = step.splitlines()
        yield command, shown


def fit(shown, line):
    """None, or what the line has in the place of each value that varies. `...` stands for anything."""
    pieces = re.split(f"({'|'.join(VARYING)})", shown.strip())
    pattern = ""
    for words, value in zip(pieces[::2], [*pieces[1::2], None], strict=True):
        parts = (re.escape(part) for part in re.sub(" +", " ", words).split("..."))
        pattern += ".*".join(parts) + (r"([\w:-]+)" if value else "")
    found = re.fullmatch(pattern, " ".join(line.split()))
    return found and dict(zip(pieces[1::2], found.groups(), strict=True))


def run(command, monkeypatch):
    program, *arguments = shlex.split(command)
    if program == "preservation":
        return cli_in_process(*arguments, expect=None)
    if program == "cd":
        monkeypatch.chdir(*arguments)
    elif program == "export":
        monkeypatch.setenv(*arguments[0].split("="))
    else:
        return subprocess.run(command, shell=True, capture_output=True, text=True)
    return subprocess.CompletedProcess(command, 0, "", "")


@pytest.mark.parametrize("reader", ["records-officer", "operator", "auditor"])
def test_a_first_day_goes_as_it_is_told(reader, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours, status = {}, 0  # the values of this run, by those that the page shows
    for command, shown in steps(DOCS / f"first-day/{reader}.md"):
        if command == "echo $?":
            assert [str(status)] == shown
            status = 0
            continue
        assert status == 0, f"the page hides a failure before `{command}`"
        result = run(" ".join(ours.get(word, word) for word in command.split(" ")), monkeypatch)
        status, lines = result.returncode, iter((result.stderr + result.stdout).splitlines())
        for each in shown:
            values = next((found for line in lines if (found := fit(each, line)) is not None), None)
            assert values is not None, (command, each, result.stderr + result.stdout)
            ours = values | ours
    assert status == 0 and ours


@pytest.mark.quick
def test_the_generated_pages_are_current():
    for path, text in generated().items():
        assert path.read_text() == text, "run `python3 dev.py docs`"


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.+)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.quick
def test_every_link_leads_somewhere_and_every_page_is_linked_from_the_readme():
    pages, reached = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *DOCS.rglob("*.md")], set()
    for page in pages:
        assert "<<<<<<<" not in page.read_text(), page.name
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)
            reached |= {target} if page.name == "README.md" else set()
    assert set(pages[1:]) <= reached


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_each_file_that_a_guide_to_the_code_names_is_there(page):
    files = [str(file) for file in ROOT.glob("[a-z]*/**/*.py")] + [str(ROOT / "dev.py")]
    for name in re.findall(r"`([\w/]+\.py)`", (ROOT / page).read_text()):
        assert any(file.endswith(f"/{name}") for file in files) or "NAME" in name, name
