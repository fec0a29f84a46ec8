"""python3 dev.py fuzz [NAME ...]. It runs one harness after another, and fails on a finding."""

import argparse
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from fuzzing.harnesses import HARNESSES

_PINS = Path(__file__).with_name("requirements.txt")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 dev.py fuzz")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(HARNESSES))
    parser.add_argument("--minutes", type=float, default=10, help="for each; 10 by default")
    parser.add_argument("--folder", type=Path, default=Path(".fuzz"), help="for inputs to keep")
    options = parser.parse_args()
    if not set(options.names) <= set(HARNESSES):
        parser.error(f"the harnesses are: {', '.join(HARNESSES)}")
    _install_atheris()
    seconds = max(1, round(60 * options.minutes))  # to libFuzzer, 0 means for ever
    clean = [_is_clean(name, seconds, options.folder / name) for name in options.names or HARNESSES]
    return 0 if all(clean) else 1


def _install_atheris() -> None:
    """Only now, since it has wheels for few platforms and nothing else needs it."""
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--requirement", str(_PINS)]
    if not find_spec("atheris") and subprocess.run(install).returncode:
        sys.exit("atheris cannot be installed here; fuzz on x86-64 Linux with Python 3.11.")


def _is_clean(name: str, seconds: int, folder: Path) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "log.txt"
    with log.open("w") as output:
        command = [sys.executable, "-m", "fuzzing.engine", name, str(seconds), str(folder)]
        failed = subprocess.run(command, stdout=output, stderr=output).returncode
    lines = log.read_text(errors="replace").splitlines()
    summary = next((each for each in lines if each.startswith("Done ")), f"Stopped; see {log}")
    findings = sorted(each for each in folder.glob("findings/*") if not each.suffix)
    print(f"{name}: {summary}. Findings: {len(findings)}", *findings, sep="\n  ", flush=True)
    return not failed and not findings


if __name__ == "__main__":
    sys.exit(main())
