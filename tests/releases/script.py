"""A script that any version runs: `script.py STEP ARCHIVE RESULT`.

It imports nothing of the tests, which may need today's code.
"""

import inspect
import io
import json
import os
import re
import shutil
import sqlite3
import sys
from contextlib import closing, redirect_stdout, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import get_args

import typer

import preservation
from preservation.archive.creation import set_sandbox_clock
from preservation.archive.settings import Settings
from preservation.cli.main import app, main
from preservation.sandbox.samples import write_samples
from preservation.sandbox.world import Clock, Sandbox
from preservation.web.server import make_app

START = datetime(2027, 1, 10, 9, tzinfo=UTC)
COMMANDS = typer.main.get_command(app)
HAS_RECORDS = "renew_with" in Settings.model_fields  # and all else that the second release brought


def run(folder, *arguments, expect=0):
    with redirect_stdout(io.StringIO()) as out:
        try:
            main(["--archive", str(folder), *map(str, arguments)])
        except SystemExit as ending:
            assert expect in (None, ending.code), (arguments, out.getvalue())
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
        providers = [sandbox.provider(), *([sandbox.provider("second")] if HAS_RECORDS else [])]
        tsas = [word for each in providers for word in ("--tsa", each.tsa_url)]
        hosts = "--allow-host", "sandbox.invalid"
        run(folder, "init", "--sandbox", *tsas, *hosts, "--trust", sandbox.anchors)
        set_sandbox_clock(folder, sandbox.clock)


def next_pass(folder, days=2):
    run(folder, "sandbox", "advance", f"{days}d")
    run(folder, "run", "--once", expect=None)  # it fails if a document is blocked


def begin_with_records(folder):
    """Days under evidence records alone, an anchor in the store, and a refused file."""
    place = folder.parent
    run(folder, "trust", "add", place / "town.pem", "--for", "signers")
    settings = {"RENEW_WITH": "evidence-records", "INBOXES": "inbox", "INBOX_SETTLES_IN": "1s"}
    os.environ.update({f"PRESERVATION_{name}": value for name, value in settings.items()})
    run(folder, "add", place / "early")
    run(folder, "run", "--once", expect=None)
    for days in (1, 1, 2):
        next_pass(folder, days)
    for name in settings:
        del os.environ[f"PRESERVATION_{name}"]


def live(folder):
    """Some days of an archive's life, and what it then says of itself."""
    if HAS_RECORDS:
        begin_with_records(folder)
    given = [each for each in (folder.parent / "files").iterdir() if each.suffix != ".ers"]
    run(folder, "add", "--allow-unsigned", folder / "sandbox/samples", *given)
    run(folder, "run", "--once", expect=None)
    next_pass(folder)
    run(folder, "renew", "deed.pdf", "permit.pdf", "invoice.xml" if HAS_RECORDS else "stripped.pdf")
    run(folder, "edit", "deed.pdf", "--reference", "A/7", "--tag", "land")
    run(folder, "hold", "lease.pdf", "--reason", "in dispute")
    if HAS_RECORDS:
        run(folder, "acknowledge", "altered.pdf", "--reason", "no other copy")
    [deleted] = rows(folder, "show", "permit.pdf")
    run(folder, "delete", "permit.pdf", "--reason", "out of time")
    next_pass(folder)
    assert rows(folder, "verify") == []
    listed = rows(folder, "list")
    return {
        "now": now_in(folder).isoformat(),
        "deleted": deleted["id"],
        "list": listed,
        "history": {each["id"]: rows(folder, "show", each["id"])[0]["history"] for each in listed},
        "audit": rows(folder, "audit"),
        "anchors": rows(folder, "trust", "list") if HAS_RECORDS else [],
        "interface": survey(shutil.copytree(folder, folder.parent / "surveyed")),
    }


def survey(folder):
    """Every name that scripts and programs may rely on. It changes the archive."""
    parts = [_commands(COMMANDS), _library(folder), _keys(folder), _routes(folder), _views(folder)]
    return sorted({*_settings(Settings), *(name for part in parts for name in part)})


def _settings(table, prefix="setting "):
    for name, field in table.model_fields.items():
        yield prefix + name
        for inner in get_args(field.annotation):
            if hasattr(inner, "model_fields"):
                yield from _settings(inner, f"{prefix}{name}.")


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
    surveyed = [*(_second_calls(folder) if HAS_RECORDS else ()), *calls.items()]
    for call, arguments in surveyed:
        found = rows(folder, *call.split(), *arguments, expect=None)
        assert found or call not in calls, call
        yield from _paths(found, f"key {call}: ")


def _second_calls(folder):
    """Some keys show only for a file that needs its record, or for signed XML."""
    names = {each["name"] for each in rows(folder, "list")}
    yield from (("show", [each]) for each in ("note.pdf", "invoice.xml") if each in names)
    for call in ("refusals", "trust missing", "trust list", "trust list --history"):
        yield call, []
    yield "policy statement", []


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
        described = server.openapi()
        schemas = described.get("components", {}).get("schemas", {})
        for path, methods in described["paths"].items():
            for method, operation in methods.items():
                for parameter in operation.get("parameters", ()):
                    yield f"route {method.upper()} {path} {parameter['name']}"
                answers = [v for k, v in operation["responses"].items() if k.startswith("2")]
                for name in re.findall(r"#/components/schemas/([\w-]+)", json.dumps(answers)):
                    keys = schemas[name].get("properties", ())
                    yield from (f"route {method.upper()} {path} gives {key}" for key in keys)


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
            "export": archive.export("deed.pdf", folder.parent / "exported.pdf"),
        }
    for name, result in results.items():
        yield from (f"attribute {name}.{each}" for each in _public(result))


def _public(value):
    return {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}


if __name__ == "__main__":
    step, folder, result = sys.argv[1:]
    answer = {"create": create, "live": live}[step](Path(folder))
    Path(result).write_text(json.dumps({"code": preservation.__file__, "answer": answer}))
