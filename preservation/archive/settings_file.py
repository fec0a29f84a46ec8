"""Reads `preservation.toml`, and the environment variables that override it."""

import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_origin

from pydantic import BaseModel, ValidationError

from preservation import text
from preservation.archive.settings import OidcSettings, Settings, SourceSettings, TsaSettings
from preservation.basics.errors import UsageError

FILE_NAME = "preservation.toml"
PREFIX = "PRESERVATION_"

_LISTED_TABLES = "tsa", "source"
_TABLES: dict[str, type[BaseModel]] = {
    "tsa": TsaSettings,
    "source": SourceSettings,
    "oidc": OidcSettings,
}


def load_settings(folder: Path, environment: Mapping[str, str] = os.environ) -> Settings:
    path = folder / FILE_NAME
    try:
        source = text.decode(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(
            f"There is no archive in {folder}. Make one with `preservation init`, "
            "or name another with --archive."
        ) from None
    except OSError as error:
        raise UsageError(f"{path} cannot be read ({error.strerror}).") from None
    except UnicodeError:
        raise UsageError(f"{path} is in an old code page; save it as UTF-8.") from None
    return parse_settings(source, folder, environment)


def alert_settings(folder: Path, environment: Mapping[str, str] = os.environ) -> Settings:
    """Reads `alerts` alone, so that a mistake elsewhere in the settings can be reported."""
    own = {name: value for name, value in environment.items() if name == f"{PREFIX}ALERTS"}
    lines = []
    with suppress(OSError):
        data = (folder / FILE_NAME).read_bytes()
        lines = data.decode(errors="replace").split("\n")
        with suppress(UnicodeError):
            lines = text.decode(data).split("\n")
    starts = (n for n, line in enumerate(lines) if re.match(r'\s*"?alerts"?\s*=', line, re.I))
    start = next(starts, len(lines))
    for end in range(start + 1, len(lines) + 1):  # the list may run over several lines
        with suppress(UsageError):
            return parse_settings("\n".join(lines[start:end]), folder, own)
    return parse_settings("", folder, own)


def parse_settings(source: str, folder: Path, environment: Mapping[str, str]) -> Settings:
    path = folder / FILE_NAME
    try:
        values = _normalised(tomllib.loads(source))
    except tomllib.TOMLDecodeError as error:
        hint = " A path with backslashes needs 'single quotes'." if "\\" in source else ""
        raise UsageError(f"{path} is not valid TOML: {error}.{hint}") from None
    _apply_environment(values, environment)
    try:
        return Settings.model_validate(values, context={"folder": folder})
    except ValidationError as error:
        problems = "; ".join(map(_describe, error.errors(include_input=False)))
        raise UsageError(f"Wrong settings in {path} or the environment: {problems}.") from None


def _normalised(table: dict[str, Any]) -> dict[str, Any]:
    """Accepts keys in any case and with `-` for `_`, and a single value in place of a list."""
    values = {key.lower().replace("-", "_"): value for key, value in table.items()}
    for key, value in values.items():
        if _is_list(key) and not isinstance(value, list):
            values[key] = [value]
    for key in values.keys() & _LISTED_TABLES:
        entries = values[key]
        values[key] = [_normalised(t) if isinstance(t, dict) else {"url": t} for t in entries]
    if isinstance(values.get("oidc"), dict):
        values["oidc"] = _normalised(values["oidc"])
    return values


def _is_list(key: str) -> bool:
    field = Settings.model_fields.get(key)
    return field is not None and get_origin(field.annotation) is list


def _apply_environment(values: dict[str, Any], environment: Mapping[str, str]) -> None:
    """PRESERVATION_RENEW_BEFORE sets `renew_before`; PRESERVATION_TSA_2_PASSWORD the second TSA's."""
    for name, value in sorted(environment.items()):
        if not name.startswith(PREFIX):
            continue
        key = name.removeprefix(PREFIX).lower()
        if found := re.fullmatch(r"(tsa|source)_([1-9]\d?)_(\w+)", key):
            entries = values.setdefault(found[1], [])
            entries += [{} for _ in range(int(found[2]) - len(entries))]
            entries[int(found[2]) - 1][found[3]] = _from_environment(found[3], value)
        elif key.startswith("oidc_") and isinstance(values.setdefault("oidc", {}), dict):
            key = key.removeprefix("oidc_")
            values["oidc"][key] = value.split(",") if key.endswith(("_groups", "scopes")) else value
        elif key in Settings.model_fields:
            values |= _normalised({key: _from_environment(key, value)})
        elif key != "archive" and (close := get_close_matches(key, Settings.model_fields, 1, 0.85)):
            raise UsageError(f"{name} is not a setting; is it {PREFIX}{close[0].upper()}?")


def _from_environment(key: str, value: str) -> Any:
    if key in ("headers", "replace_urls") or (_is_list(key) and value.startswith("[")):
        try:
            return tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            raise UsageError(f"In the environment, write `{key}` as a TOML value.") from None
    return [each for each in value.split(",") if each.strip()] if _is_list(key) else value


def _describe(problem: Any) -> str:
    where = ".".join(str(each + 1 if isinstance(each, int) else each) for each in problem["loc"])
    if problem["type"] != "extra_forbidden":
        return f"`{where}`: {problem['msg'].removeprefix('Value error, ')}"
    key, table = problem["loc"][-1], problem["loc"][0]
    if table in _TABLES and key in Settings.model_fields:
        heading = f"the first [[{table}]]" if table in _LISTED_TABLES else f"[{table}]"
        return f"`{key}` must stand above {heading}"
    close = get_close_matches(key, _TABLES.get(table, Settings).model_fields, 1)
    return f"`{where}` is not a setting" + (f" (is it `{close[0]}`?)" if close else "")
