"""The filters of `list`, which the commands that act on documents take too."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

from preservation.basics.errors import UsageError
from preservation.evidence.terms import State, Verdict
from preservation.text import parse_time

if TYPE_CHECKING:
    from preservation.archive.management.selections import Selection

Conditions = dict[str, Any]
Docs = Annotated[
    list[str] | None,
    typer.Argument(metavar="DOC", help="Ids, starts of ids, or names. Or give filters."),
]
Command = Callable[..., None]


def _text(meaning: str, metavar: str = "TEXT") -> Any:
    return Annotated[str | None, typer.Option(metavar=metavar, help=meaning)]


def _flag(name: str, meaning: str) -> Any:
    return Annotated[bool | None, typer.Option(name, help=meaning)]


_DATES = {
    "runs_out_before": _text("Its protection ends before then.", "DATE"),
    "runs_out_after": _text("Its protection ends then or later.", "DATE"),
    "added_before": _text("Taken in before then.", "DATE"),
    "added_after": _text("Taken in then or later.", "DATE"),
}
_FILTERS = {
    "state": Annotated[State | None, typer.Option(case_sensitive=False, help="In this state.")],
    "verdict": Annotated[
        Verdict | None, typer.Option(case_sensitive=False, help="With this verdict.")
    ],
    "level": _text("At this level, such as B-T or B-LTA."),
    "search": _text("With this in its names, reference or signers."),
    "signer": _text("With this in a signer's name."),
    "tsa": _text("With a time-stamp of this TSA, in it or in its records."),
    "algorithm": _text('With this algorithm anywhere in it: sha256, "rsa 2048".'),
    "name": _text("With this in one of its names."),
    "reference": _text("With this in its reference."),
    "exact_reference": _text("With this whole reference."),
    "tag": _text("With this whole tag."),
    **_DATES,
    "disposable": _flag("--disposable", "Past retention, and not on hold."),
    "on_hold": _flag("--on-hold", "On hold."),
    "warned": _flag("--warned", "With a warning."),
    "one_provider": _flag("--one-provider", "Its proof rests on one time-stamp provider alone."),
    "one_copy": _flag("--one-copy", "No replica has all its own files."),
    "cause": _text("In this to-do item of `status`."),
    "chain_top": _text("Under this certificate of `trust missing`.", "HEX"),
    "acknowledged": _flag("--acknowledged", "Acknowledged as lost."),
}


def with_filters(command: Command) -> Command:
    """Puts the filters in the place of the command's parameter `conditions`.

    Where the command has an option of the same name, the filter is `--with-NAME`.
    """
    own = dict(inspect.signature(command).parameters)
    del own["conditions"]
    names = {f"with_{key}" if key in own else key: key for key in _FILTERS}

    @wraps(command)
    def with_conditions(**options: Any) -> None:
        given = {key: options.pop(name) for name, key in names.items()}
        conditions = {key: value for key, value in given.items() if value is not None}
        for key in conditions.keys() & _DATES.keys():
            conditions[key] = parse_time(conditions[key]) if conditions[key] else None
        command(conditions=conditions, **options)

    kind = inspect.Parameter.KEYWORD_ONLY
    parameters = [each.replace(kind=kind) for each in own.values()] + [
        inspect.Parameter(name, kind, default=None, annotation=_FILTERS[key])
        for name, key in names.items()
    ]
    with_conditions.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return with_conditions


def selection(documents: list[str] | None, conditions: Conditions) -> "Selection":
    from preservation.archive.documents.filters import checked_filter
    from preservation.archive.management.selections import Selection

    for key, value in conditions.items():
        if value is None:
            raise UsageError(f"The filter `{key}` is empty; give it a date, or leave it out.")
    return Selection(documents or (), checked_filter(conditions) if conditions else None)
