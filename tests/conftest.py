import os
import secrets
import shutil
from contextlib import nullcontext
from datetime import UTC, datetime
from pathlib import Path

import pytest
import urllib3
from hypothesis import HealthCheck, settings
from moto.server import ThreadedMotoServer

from preservation.basics.clock import Clock
from preservation.sandbox.world import Sandbox
from preservation.worker.processes import working_inline
from tests.helpers.backends import postgres_programs, running_postgres, use_s3
from tests.helpers.browser import chromium_page
from tests.helpers.notary import Notary
from tests.helpers.office import Office
from tests.helpers.writers import JARS, Writers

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
    parser.addoption("--postgresql", action="store_true", help="give every office PostgreSQL")
    parser.addoption("--quick", action="store_true", help="only tests marked `quick`, on SQLite")


def pytest_configure(config):
    if config.option.quick:
        given = config.option.markexpr
        config.option.markexpr = f"quick and ({given})" if given else "quick"


def pytest_generate_tests(metafunc):
    """A test marked `both_databases` runs on each. One marked `sqlite_only` stays on SQLite."""
    marked = metafunc.definition.get_closest_marker
    if "office" not in metafunc.fixturenames or marked("sqlite_only"):
        return
    if metafunc.config.getoption("--postgresql"):
        metafunc.parametrize("office", ["postgresql"], indirect=True)
    elif marked("both_databases") and not metafunc.config.getoption("--quick"):
        metafunc.parametrize("office", ["sqlite", "postgresql"], indirect=True)


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("PRESERVATION_", "AWS_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def need(request):
    """Skips, and says so, without these programs or files."""

    def check(*tools):
        for tool in tools:
            if not (shutil.which(tool) or Path(tool).exists()):
                give_up = pytest.fail if request.config.getoption("--no-skips") else pytest.skip
                give_up(f"{tool} is not installed")

    return check


@pytest.fixture
def browser(need):
    need("chromium")
    with chromium_page() as page:
        yield page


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


@pytest.fixture(scope="module")
def notary(tmp_path_factory):
    with Sandbox(tmp_path_factory.mktemp("notary"), Clock(START - datetime.now(UTC))) as sandbox:
        yield Notary(sandbox)


@pytest.fixture(scope="module")
def writers(notary, need, tmp_path_factory):
    need("javac", "pdfsig", "certutil", *JARS)
    made = Writers(notary, tmp_path_factory.mktemp("writers"))
    with made.java:
        yield made


@pytest.fixture
def provider(sandbox):
    return sandbox.provider()


@pytest.fixture
def office(request, tmp_path, sandbox):
    """Its work runs in the test's own process, unless the test is marked `worker_processes`."""
    where = {}
    if getattr(request, "param", "sqlite") != "sqlite":
        where["database"] = request.getfixturevalue("postgres").new_database()
    with nullcontext() if request.node.get_closest_marker("worker_processes") else working_inline():
        yield Office(tmp_path, sandbox, **where)


@pytest.fixture(scope="session")
def postgres(need):
    need(postgres_programs() / "initdb")
    with running_postgres() as server:
        yield server


@pytest.fixture(scope="session")
def s3_endpoint():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(s3_endpoint, monkeypatch):
    """The URL of a new, empty store."""
    name = f"bucket-{secrets.token_hex(6)}"
    assert urllib3.request("PUT", f"{s3_endpoint}/{name}", timeout=60).status == 200
    use_s3(monkeypatch, s3_endpoint)
    return f"s3://{name}/archive"
