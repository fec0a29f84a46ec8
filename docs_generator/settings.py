"""docs/settings.md: the words of the file that `init` writes, with the defaults of the code."""

import json
import re
from collections.abc import Iterator
from datetime import timedelta
from importlib.resources import files
from typing import Any

from pydantic import BaseModel, ByteSize, SecretStr

from docs_generator.markdown import document, table
from preservation.archive.settings import OidcSettings, Settings, SourceSettings, TsaSettings

_INTRODUCTION = """\
An archive's settings are in its `preservation.toml`, which `init` writes with these explanations.
Relative paths start from the archive's folder. Write a length of time with its unit: `"30s"`, `"10m"`,
`"12h"`, `"90d"` or `"2y"`. `preservation doctor` checks it all.

The environment overrides the file: `PRESERVATION_RENEW_BEFORE=2y` sets `renew_before`. The daemon reads
the settings again as it works, and only a new `schedule` needs a restart. Restart `serve` after
any change."""
_TABLES: dict[str, tuple[str, type[BaseModel]]] = {
    "# [oidc]": ("[oidc]", OidcSettings),
    "# [[source]]": ("[[source]]", SourceSettings),
    "$tsas": ("[[tsa]]", TsaSettings),
}
_SETTING = re.compile(r"(?:# )?(?P<name>[a-z_]+) = (?P<example>.+?)(?:  +# (?P<meaning>.+))?")


def page() -> str:
    template = files("preservation.archive").joinpath("preservation.toml.in").read_text("utf-8")
    _, *parts = re.split(r"^# ===== (.+) =====$", template, flags=re.MULTILINE)
    blocks = ["# Settings", _INTRODUCTION]
    for heading, text in zip(parts[::2], parts[1::2], strict=True):
        blocks += [f"## {heading}", *_section(text.strip().splitlines())]
    return document(blocks)


def _section(lines: list[str]) -> list[str]:
    model: type[BaseModel] = Settings
    about = ""
    if start := next((number for number, line in enumerate(lines) if line in _TABLES), None):
        written, model = _TABLES[lines[start]]
        about = " ".join([f"`{written}`.", *(line.removeprefix("# ") for line in lines[:start])])
        lines = [line for line in lines[start:] if line not in _TABLES]
    return [about, table(["Setting", "Default", "Meaning", "Example"], _rows(lines, model))]


def _rows(lines: list[str], model: type[BaseModel]) -> Iterator[list[str]]:
    """A setting is explained beside it, or else in the lines above."""
    above: list[str] = []
    for line in lines:
        if not (found := _SETTING.fullmatch(line)):
            above += [line.lstrip("# ")]
            continue
        field, example = model.model_fields[found["name"]], found["example"]
        default = "required" if field.is_required() else _as_toml(field.default)
        says_more = example[0] != "$" and example != '"..."' and f"`{example}`" != default
        if meaning := found["meaning"] or " ".join(above).strip():
            yield [f"`{found['name']}`", default, meaning, f"`{example}`" if says_more else ""]
        above = []


def _as_toml(value: Any) -> str:
    if isinstance(value, SecretStr):
        value = value.get_secret_value()
    elif isinstance(value, ByteSize):
        value = value.human_readable(separator=" ").replace(".0 ", " ")
    elif isinstance(value, timedelta):
        seconds = int(value.total_seconds())
        units = {"d": 86400, "h": 3600, "m": 60, "s": 1}
        value = next(
            f"{seconds // size}{unit}" for unit, size in units.items() if not seconds % size
        )
    return "none" if value in (None, "", [], {}) else f"`{json.dumps(value)}`"
