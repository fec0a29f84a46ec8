import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from preservation.clock import Clock
from preservation.sandbox.world import Sandbox
from tests.office import Office

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Algorithms end on fixed dates, so the tests' world starts on one too.
START = datetime(2027, 1, 10, 9, tzinfo=UTC)
ROOT = Path(__file__).parent.parent
CORPUS = Path(os.environ.get("PRESERVATION_CORPUS", ROOT.parent / "shared/corpus"))


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that lacks its tool")


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith("PRESERVATION_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture
def need(request):
    """Skips, and says so, without these programs or files."""

    def check(*tools):
        for tool in tools:
            if not (shutil.which(tool) or Path(tool).exists()):
                give_up = pytest.fail if request.config.getoption("--no-skips") else pytest.skip
                give_up(f"{tool} is not installed")

    return check


@pytest.fixture
def corpus():
    # It is not ours to ship or to install, so even CI may be without it.
    if not CORPUS.is_dir():
        pytest.skip("the public test files are absent; set PRESERVATION_CORPUS to their folder")
    return CORPUS


@pytest.fixture
def sandbox(tmp_path):
    with Sandbox(tmp_path / "sandbox", Clock(START - datetime.now(UTC))) as sandbox:
        yield sandbox


@pytest.fixture
def provider(sandbox):
    return sandbox.provider()


@pytest.fixture
def office(tmp_path, sandbox):
    return Office(tmp_path, sandbox)
