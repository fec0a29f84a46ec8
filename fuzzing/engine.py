"""Runs one harness under atheris, which ends the process: `NAME SECONDS FOLDER`."""

import hashlib
import sys
import traceback
from pathlib import Path
from random import Random

import atheris

with atheris.instrument_imports(include=["preservation"]):
    from fuzzing.harness import Harness
    from fuzzing.harnesses import HARNESSES
    from fuzzing.lenience import accept_forgeries
    from preservation.basics.errors import PreservationError

LONGEST_INPUT = 64 << 10  # bytes
MOST_SECONDS = 10  # for one input
MOST_MEMORY = 1024  # MB


def fuzz(harness: Harness, seconds: int, folder: Path) -> None:
    corpus, findings = folder / "corpus", folder / "findings"
    corpus.mkdir(parents=True, exist_ok=True)
    findings.mkdir(exist_ok=True)
    for number, seed in enumerate(harness.make_seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    accept_forgeries()

    def run(data: bytes) -> None:
        try:
            harness.run(data)
        except PreservationError:
            pass
        except Exception as error:
            _keep(error, data, findings)

    def mutate(data: bytes, longest: int, seed: int) -> bytes:
        return harness.mutate(data, Random(seed), _mutate_bytes)[:longest]

    options = [
        f"-max_total_time={seconds}",
        f"-max_len={LONGEST_INPUT}",
        f"-timeout={MOST_SECONDS}",
        f"-rss_limit_mb={MOST_MEMORY}",
        f"-artifact_prefix={findings}/",
        "-print_final_stats=1",
    ]
    atheris.Setup([sys.argv[0], *options, str(corpus)], run, custom_mutator=mutate)
    atheris.Fuzz()


def _mutate_bytes(data: bytes) -> bytes:
    data = data[: LONGEST_INPUT - 64] or b"\0"
    return bytes(atheris.Mutate(data, len(data) + 64))


def _keep(error: Exception, data: bytes, findings: Path) -> None:
    """One input for each place that raises, and the search goes on."""
    frames = traceback.extract_tb(error.__traceback__)
    places = sorted({f"{each.filename}:{each.lineno}" for each in frames[-3:]})
    name = f"{type(error).__name__}-{hashlib.sha256(str(places).encode()).hexdigest()[:8]}"
    if not (findings / name).exists():
        (findings / name).write_bytes(data)
        (findings / f"{name}.txt").write_text("".join(traceback.format_exception(error)))


if __name__ == "__main__":
    fuzz(HARNESSES[sys.argv[1]], int(sys.argv[2]), Path(sys.argv[3]))
