"""Has a released commit's own code make an archive, and say what it holds.

A checkout may lack that commit, so one such result of each release is kept in this folder:
`python -m tests.releases.making COMMIT` writes it. Its keys are a sandbox's, and guard nothing.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from preservation.archive.repository import ArchiveConfig
from preservation.sandbox.world import STATE, Sandbox
from tests.releases import documents

RELEASES = {"f5ff26d": documents.wrongly_passed, "049f2bf": documents.of_the_second_format}

HERE = Path(__file__).parent


def has_commit(commit):
    command = ["git", "cat-file", "-e", f"{commit}^{{commit}}"]
    return bool(shutil.which("git")) and not _call(command, cwd=HERE).returncode


def make(commit, place):
    """Leaves `archive` and `said.json` there."""
    command = ["git", "archive", commit, "preservation", "migrations"]
    source = _call(command, cwd=HERE.parent.parent, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(source)) as files:
        files.extractall(place / "code", filter="data")
    _as_released("create", place)
    _write_documents(commit, place)
    (place / "said.json").write_text(json.dumps(_as_released("live", place), indent=1))


def unpack(commit, place):
    with tarfile.open(HERE / f"{commit}.tar.xz") as files:
        files.extractall(place, filter="data")


def keep(commit):
    with tempfile.TemporaryDirectory() as folder:
        make(commit, Path(folder))
        with tarfile.open(HERE / f"{commit}.tar.xz", "w:xz") as files:
            for name in ("archive", "said.json"):
                files.add(Path(folder, name), name)


def _call(command, **options):
    return subprocess.run(command, capture_output=True, timeout=600, **options)


def _as_released(step, place):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PRESERVATION_")}
    environment["PYTHONPATH"] = str(place / "code")
    command = [sys.executable, HERE / "script.py", step, "archive", "result.json"]
    ended = _call(command, cwd=place, env=environment, text=True)
    assert ended.returncode == 0, ended.stderr
    result = json.loads((place / "result.json").read_text())
    assert Path(result["code"]).is_relative_to(place / "code")
    return result["answer"]


def _write_documents(commit, place):
    keys = shutil.copytree(place / "archive/sandbox", place / "keys")
    with Sandbox(keys, ArchiveConfig.at(place / "archive").clock, saved=True) as sandbox:
        files = RELEASES[commit](sandbox)
    # The archive's sandbox must answer for any CA that was made here.
    shutil.copy(keys / STATE, place / "archive/sandbox")
    for name, data in files.items():
        (place / name).parent.mkdir(exist_ok=True)
        (place / name).write_bytes(data)


if __name__ == "__main__":
    keep(sys.argv[1])
