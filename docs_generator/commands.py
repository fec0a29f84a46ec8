"""docs/commands.md, from what `--help` shows."""

import inspect
from collections.abc import Iterator
from enum import Enum
from typing import Any, get_args, get_origin

from typer.main import get_command

from docs_generator.markdown import document, table
from preservation.cli.main import app

_INTRODUCTION = """\
`preservation [--archive DIR] COMMAND`. Without `--archive`, the archive is `$PRESERVATION_ARCHIVE`,
or else `./archive`. [Interface](interface.md) gives the exit status and the keys of `--json`.

`DOC` is a document's id, the start of its id, or its name. Write a `DATE` as `2040-12-31` or
`2040-12-31T12:00Z`."""
_ABOUT_FILTERS = """\
Several commands choose their documents with these. All that are given must hold. `edit` has its own
`--name`, `--reference` and `--tag`, so there the filters are `--with-name`, `--with-reference` and
`--with-tag`."""
_NOT_FILTERS = "limit", "offset", "as_json", "as_csv"


def page() -> str:
    commands = dict(_leaves(get_command(app), ""))
    filters = [each for each in commands["list"].params if each.name not in _NOT_FILTERS]
    index = [
        (f"[`{name}`](#{name.replace(' ', '-')})", _help(each)) for name, each in commands.items()
    ]
    blocks = ["# Commands", _INTRODUCTION, table(["Command", "Does"], index)]
    blocks += [
        "## Filters",
        _ABOUT_FILTERS,
        table(["Filter", "Fits a document"], map(_row, filters)),
    ]
    for name, command in commands.items():
        blocks += _section(name, command, {each.help for each in filters})
    return document(blocks)


def _leaves(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from _leaves(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command


def _section(name: str, command: Any, filter_texts: set[str]) -> list[str]:
    own = [each for each in command.params if each.help not in filter_texts]
    return [
        f"## {name}",
        _help(command),
        table(["Takes", "Meaning"], map(_row, own)) if own else "",
        "It also takes the [filters](#filters)." if len(own) < len(command.params) else "",
    ]


def _help(command: Any) -> str:
    return " ".join(inspect.cleandoc(command.help).split())


def _choices(annotation: Any) -> str:
    if get_origin(annotation) is list:
        [annotation] = get_args(annotation)
    is_enum = isinstance(annotation, type) and issubclass(annotation, Enum)
    return "|".join(map(str, annotation if is_enum else get_args(annotation))) or "TEXT"


def _row(parameter: Any) -> tuple[str, str]:
    if not parameter.help:
        raise ValueError(f"The parameter `{parameter.name}` needs a help text.")
    value = parameter.metavar or _choices(parameter.type_descriptor.annotation)
    if parameter.param_type_name == "argument":
        written = f"{value}..." if parameter.nargs == -1 and not value.endswith("...") else value
    else:
        written = ", ".join(parameter.opts) + ("" if parameter.is_flag else f" {value}")
    meaning = parameter.help
    if parameter.required:
        meaning += " Required."
    elif parameter.default:
        meaning += f" Default: `{parameter.default}`."
    return f"`{written}`", meaning
