"""Tells one release of the program from another."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def program_version() -> str:
    """Such as `preservation 0.3.0+1f0c22d9`. The last part is a hash of the source."""
    state = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        if "migrations" not in file.parts[-3:]:  # only a wheel has them in here
            state.update(file.read_bytes())
    return f"preservation {version('preservation')}+{state.hexdigest()[:8]}"
