"""Set up .venv with the pinned dependencies, then run something in it.

python3 dev.py demo [ARGUMENT ...]    the demo
python3 dev.py test [ARGUMENT ...]    the tests; arguments go to pytest
python3 dev.py test --quick           some tests of every layer, in under two minutes
python3 dev.py bench [NAME ...]       the benchmarks
python3 dev.py fuzz [NAME ...]        our parsers under atheris, ten minutes each
python3 dev.py simulate [--seed N]    seeded lives of an archive under faults
python3 dev.py docs                   the generated pages of docs/
python3 dev.py lint                   ruff, mypy and the import rules
"""

import subprocess
import sys
import threading
import time
import venv
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
BIN = ENVIRONMENT / "bin"
PINS = ROOT / "requirements.txt"

TASKS = {
    "demo": [["preservation", "demo"]],
    "test": [["pytest", "--numprocesses=auto", "--dist=worksteal"]],
    "bench": [["python", "-m", "benchmarks"]],
    "fuzz": [["python", "-m", "fuzzing"]],
    "simulate": [["python", "-m", "simulation"]],
    "docs": [["python", "-m", "docs_generator"]],
    "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
}


@contextmanager
def step(what: str) -> "Iterator[None]":
    """Prints a dot every two seconds, since pip is either silent or prints hundreds of lines."""
    started, done = time.monotonic(), threading.Event()

    def tick() -> None:
        while not done.wait(2):
            print(".", end="", file=sys.stderr, flush=True)

    print(f"  {what} ", end="", file=sys.stderr, flush=True)
    threading.Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        print(f" {time.monotonic() - started:.0f} s", file=sys.stderr)


def set_up(*, with_tools: bool) -> None:
    """The demo needs only what the program itself does, without the tools that test it."""
    wanted = f"{ROOT}\n{PINS.read_text()}{(ROOT / 'pyproject.toml').read_text()}"
    marks = [ENVIRONMENT / "installed.txt", ENVIRONMENT / "installed-for-demo.txt"]
    enough = marks[:1] if with_tools else marks
    if any(mark.exists() and mark.read_text() == wanted for mark in enough):
        return
    print("Setting up .venv. This takes a minute or two, and is done once.", file=sys.stderr)
    if not (BIN / "pip").exists():
        with step("Making the environment"):
            venv.create(ENVIRONMENT, with_pip=True)
    install = [str(BIN / "python"), "-m", "pip", "install", "--quiet"]
    if with_tools:
        with step("Fetching and installing the pinned packages"):
            subprocess.run([*install, "--no-deps", "--requirement", str(PINS)], check=True)
    dependencies = ["--no-deps"] if with_tools else ["--constraint", str(PINS)]
    with step("Installing preservation"):
        subprocess.run([*install, *dependencies, "--editable", str(ROOT)], check=True)
    enough[-1].write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 - this script is what an older Python runs first
        sys.exit("preservation needs Python 3.11 or later.")
    if not arguments or arguments[0] not in TASKS:
        sys.exit(__doc__)
    task, *rest = arguments
    try:
        set_up(with_tools=task != "demo")
        # Every command and worker starts faster for it, even where Python writes no bytecode.
        subprocess.run([str(BIN / "python"), "-m", "compileall", "-q", str(ROOT / "preservation")])
        for program, *options in TASKS[task]:
            folder = None if task == "demo" else ROOT
            subprocess.run([str(BIN / program), *options, *rest], cwd=folder, check=True)
    except subprocess.CalledProcessError as error:
        return error.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
