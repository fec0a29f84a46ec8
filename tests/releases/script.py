"""A script that any version runs: `script.py STEP ARCHIVE RESULT`.

It imports nothing of the tests, which may need today's code.
"""

import inspect
import io
import json
import shutil
import sqlite3
import sys
from contextlib import closing, redirect_stdout, suppress
from datetime import UTC, datetime
from pathlib import Path

import typer

import preservation
from preservation.archive.creation import set_sandbox_clock
from preservation.archive.settings import Settings, TsaSettings
from preservation.cli.main import app, main
from preservation.clock import Clock
from preservation.sandbox.samples import write_samples
from preservation.sandbox.world import Sandbox
from preservation.web.server import make_app

START = datetime(2027, 1, 10, 9, tzinfo=UTC)


def run(folder, *arguments, expect=0):
    with redirect_stdout(io.StringIO()) as out:
        try:
            main(["--archive", str(folder), *map(str, arguments)])
        except SystemExit as ending:
            assert ending.code == expect, (arguments, out.getvalue())
    return out.getvalue()


def repository_of(folder):
    return preservation.Archive(folder)._repository


def now_in(folder):
    with closing(repository_of(folder)) as repository:
        return repository.clock.now()


def rows(folder, *arguments, expect=0):
    lines = run(folder, *arguments, "--json", expect=expect).splitlines()
    return [json.loads(line) for line in lines]


def create(folder):
    """As `init --sandbox`, but on a fixed day."""
    with Sandbox(folder / "sandbox", Clock(START - datetime.now(UTC)), saved=True) as sandbox:
        write_samples(sandbox)
        tsa = sandbox.provider().tsa_url
        run(folder, "init", "--sandbox", "--tsa", tsa, "--trust", sandbox.anchors)
        set_sandbox_clock(folder, sandbox.clock)


def live(folder):
    """Some days of an archive's life, and what it then says of itself."""
    samples = folder / "sandbox/samples"
    run(folder, "add", "--allow-unsigned", samples, *(folder.parent / "files").iterdir())
    run(folder, "run", "--once")
    run(folder, "sandbox", "advance", "2d")
    run(folder, "run", "--once")
    run(folder, "renew", "deed.pdf", "permit.pdf", "stripped.pdf")
    run(folder, "edit", "deed.pdf", "--reference", "A/7", "--tag", "land")
    run(folder, "hold", "lease.pdf", "--reason", "in dispute")
    [deleted] = rows(folder, "show", "permit.pdf")
    run(folder, "delete", "permit.pdf", "--reason", "out of time")
    run(folder, "sandbox", "advance", "2d")
    run(folder, "run", "--once")
    assert rows(folder, "verify") == []
    listed = rows(folder, "list")
    return {
        "now": now_in(folder).isoformat(),
        "deleted": deleted["id"],
        "list": listed,
        "history": {each["id"]: rows(folder, "show", each["id"])[0]["history"] for each in listed},
        "audit": rows(folder, "audit"),
        "interface": survey(shutil.copytree(folder, folder.parent / "surveyed")),
    }


def survey(folder):
    """Every name that scripts and programs may rely on. It changes the archive."""
    command = typer.main.get_command(app)
    parts = [_commands(command), _library(folder), _keys(folder), _routes(folder), _views(folder)]
    parts += [[f"setting {name}" for name in Settings.model_fields]]
    parts += [[f"setting tsa.{name}" for name in TsaSettings.model_fields]]
    return sorted({name for part in parts for name in part})


def _commands(command, path="command"):
    yield path
    for parameter in command.params:
        flags = [each for each in parameter.opts + parameter.secondary_opts if each[0] == "-"]
        yield from (f"{path} {flag}" for flag in flags)
    for name, each in getattr(command, "commands", {}).items():
        yield from _commands(each, f"{path} {name}")


def _keys(folder):
    sample, today = folder / "sandbox/samples/permit.pdf", now_in(folder).date()
    (folder / "store/documents/stray").write_text("for `verify` to find")
    calls = {
        "list": [],
        "show": ["deed.pdf"],
        "inspect": [sample, folder / "preservation.toml"],
        "status": [],
        "audit": [],
        "audit --coverage": ["deed.pdf"],
        "audit --at": [today, "deed.pdf"],
        "forecast": ["--distrust", folder / "sandbox/anchors"],
        "policy show": [],
        "verify": [],
        "doctor": [],
        "add": [sample],
        "run --dry-run": [],
        "run --once": [],
        "renew": ["deed.pdf"],
    }
    for call, arguments in calls.items():
        found = rows(folder, *call.split(), *arguments, expect=int(call in ("inspect", "verify")))
        assert found, call
        yield from _paths(found, f"key {call}: ")


def _paths(value, prefix):
    for each in value if isinstance(value, list) else [value]:
        for key in filter(str.isidentifier, each) if isinstance(each, dict) else ():
            yield prefix + key
            yield from _paths(each[key], f"{prefix}{key}.")


def _routes(folder):
    def walk(routes):
        for route in routes:
            if router := getattr(route, "original_router", None):
                yield from walk(router.routes)
            else:
                yield from (f"route {method} {route.path}" for method in route.methods)

    with closing(repository_of(folder)) as repository:
        server = make_app(repository)
        yield from walk(server.routes)
        for path, methods in server.openapi()["paths"].items():
            for method, operation in methods.items():
                for parameter in operation.get("parameters", ()):
                    yield f"route {method.upper()} {path} {parameter['name']}"


def _views(folder):
    query = (
        "SELECT view.name, info.name FROM sqlite_master AS view, "
        "pragma_table_info(view.name) AS info WHERE view.type = 'view'"
    )
    with closing(sqlite3.connect(folder / "archive.db")) as database:
        return [f"column {view}.{column}" for view, column in database.execute(query)]


def _library(folder):
    named = {name: getattr(preservation, name) for name in preservation.__all__}
    named |= {f"Archive.{name}": each for name, each in _public(preservation.Archive).items()}
    for name, each in named.items():
        yield f"library {name}"
        with suppress(TypeError, ValueError):  # a property, or an exception
            yield from (f"library {name}({each})" for each in inspect.signature(each).parameters)
    sample = folder / "sandbox/samples/deed.pdf"
    with preservation.Archive(folder) as archive:
        report = preservation.inspect(sample, trust=[folder / "sandbox/anchors"])
        results = {
            "list": next(archive.documents()),
            "status": archive.status(),
            "add": archive.add(sample)[0],
            "inspect": report,
            "signature": report.signatures[0],
            "document": archive.document("deed.pdf"),
        }
    for name, result in results.items():
        yield from (f"attribute {name}.{each}" for each in _public(result))


def _public(value):
    return {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}


if __name__ == "__main__":
    step, folder, result = sys.argv[1:]
    answer = {"create": create, "live": live}[step](Path(folder))
    Path(result).write_text(json.dumps({"code": preservation.__file__, "answer": answer}))
