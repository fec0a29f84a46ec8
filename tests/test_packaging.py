"""The schema, and the program as it is installed."""

import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from preservation.archive.database.connection import SCHEMA, Database, database_url
from preservation.archive.database.tables import Base
from preservation.basics.version import program_version
from tests.conftest import ROOT


@pytest.mark.quick
def test_the_migrations_make_exactly_the_models(tmp_path):
    command = [
        sys.executable,
        "-m",
        "alembic",
        "-x",
        f"database={tmp_path / 'new.db'}",
        "upgrade",
        "head",
    ]
    subprocess.run(command, cwd=ROOT, check=True)
    database = Database(database_url("new.db", tmp_path))
    assert database.schema() == SCHEMA
    with database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []


def test_a_database_from_a_newer_version_is_left_alone(office):
    office.sql("UPDATE alembic_version SET version_num = '9999'")
    assert "newer version" in office.cli("status", expect=2).stderr


def test_the_wheel_works_away_from_the_checkout(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target=wheel",
        f"--directory={tmp_path}",
    ]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    # -S leaves out the link to the checkout; the dependencies are put back by name.
    environment = {"PYTHONPATH": f"{tmp_path / 'site'}:{sysconfig.get_path('purelib')}"}
    for arguments in ("init --sandbox", "add archive/sandbox/samples", "run --once"):
        command = [sys.executable, "-S", "-m", "preservation", *arguments.split()]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert list(tmp_path.glob("archive/store/documents/*/*/0001.update"))


def test_the_library_example_in_the_docs_runs(tmp_path):
    example = (
        (ROOT / "docs/interface.md").read_text().partition("```python\n")[2].partition("```")[0]
    )
    (tmp_path / "example.py").write_text(example)
    result = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "deed.pdf protected" in result.stdout and result.stdout.endswith("passed\n"), (
        result.stderr
    )
    assert "reason=" not in result.stdout  # the log is not for standard output


def test_the_version_changes_with_the_source(tmp_path):
    shutil.copytree(ROOT / "preservation", tmp_path / "preservation")

    def version():
        command = [sys.executable, "-m", "preservation", "--version"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    assert version() == program_version()
    with (tmp_path / "preservation/worker/alerts.py").open("a") as source:
        source.write("MENDED = True\n")
    assert version() != program_version()
