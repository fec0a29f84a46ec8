"""The rule for catalog entries that only steer the viewer's window, and change no page.

Any of them that can also run an action is left to no rule.
"""

from collections.abc import Callable, Iterator, Set
from typing import Any

from preservation.evidence.model import Change, ChangeKind
from preservation.formats.pdf.changes.difference import Difference
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.trees import name_tree_entries

_SUBJECTS = {
    "/PageMode": "the way that it opens",
    "/PageLayout": "the way that it opens",
    "/OpenAction": "the way that it opens",
    "/ViewerPreferences": "the way that it opens",
    "/PageLabels": "the page numbers that a viewer lists",
    "/Outlines": "its bookmarks",
    "/Dests": "its named destinations",
    "/Names": "its named icons or destinations",
}
_NAME_TREES = frozenset({"/AP", "/Dests"})
# The other preferences choose which pages, or which of a page's boxes, are shown or printed.
_HARMLESS_PREFERENCES = frozenset(
    {"/Type", "/HideToolbar", "/HideMenubar", "/HideWindowUI", "/FitWindow", "/CenterWindow"}
    | {"/DisplayDocTitle", "/NonFullScreenPageMode", "/Direction"}
    | {"/PrintScaling", "/Duplex", "/PickTrayByPDFSize", "/NumCopies"}
)
_IN_DESTINATIONS = frozenset({"/Type", "/S", "/D", "/SD"})
_BOOKMARK_LINKS = ("/First", "/Last", "/Next", "/Prev")


def window_keys(difference: Difference, keys: Set[str]) -> set[str]:
    """Those among the catalog's changed keys that this rule answers for."""
    return {key for key in keys & _SUBJECTS.keys() if _only_steers_the_window(difference, key)}


def window_changes(difference: Difference, keys: Set[str]) -> Iterator[Change]:
    """`keys` are from `window_keys`."""
    for key in sorted(keys):
        yield difference.change(ChangeKind.WINDOW, f"a change was made to {_SUBJECTS[key]}")
    if "/Names" in keys and "/AP" in difference.keys(*_values(difference, "/Names")):
        before = difference.before
        if any(_is_drawn_by_name(before, annotation) for annotation in before.annotations()):
            what = "icons were changed that decide how an annotation looks"
            yield difference.change(ChangeKind.ANNOTATION, what)


def _values(difference: Difference, key: str) -> tuple[Any, Any]:
    return difference.before.catalog.get(key), difference.after.catalog.get(key)


def _only_steers_the_window(difference: Difference, key: str) -> bool:
    before, after = difference.before, difference.after
    old, new = _values(difference, key)
    match key:
        case "/Names":
            is_window = difference.keys(old, new) <= _NAME_TREES
            return is_window and _has_same_actions(difference, key, _name_tree_actions)
        case "/Dests":
            return _has_same_actions(difference, key, _named_actions)
        case "/ViewerPreferences":
            return difference.keys(old, new) <= _HARMLESS_PREFERENCES
        case "/OpenAction":  # an array is a destination, and no action
            values = before.resolve(old), after.resolve(new)
            return all(value is None or isinstance(value, list) for value in values)
        case "/Outlines":
            return _has_same_actions(difference, key, _bookmark_actions)
    return True


def _has_same_actions(
    difference: Difference, key: str, actions_in: Callable[[PdfRevision, Any], list[Any]]
) -> bool:
    old, new = _values(difference, key)
    was, now = actions_in(difference.before, old), actions_in(difference.after, new)
    return len(was) == len(now) and all(map(difference.same, was, now))


def _name_tree_actions(revision: PdfRevision, names: Any) -> list[Any]:
    entries = name_tree_entries(revision, revision.get(names, "/Dests"))
    return [entry for entry in entries if _is_action(revision, entry)]


def _named_actions(revision: PdfRevision, destinations: Any) -> list[Any]:
    entries = revision.dictionary(destinations)
    return [entries[name] for name in sorted(entries) if _is_action(revision, entries[name])]


def _is_action(revision: PdfRevision, destination: Any) -> bool:
    """A destination may be a dictionary, and that may do more than go to a page."""
    is_plain = revision.dictionary(destination).keys() <= _IN_DESTINATIONS
    return not is_plain or revision.get(destination, "/S") not in (None, "/GoTo")


def _bookmark_actions(revision: PdfRevision, outline: Any) -> list[Any]:
    """All that do more than go to a page, in the order of their bookmarks."""
    actions, pending, seen = [], [outline], set()
    while pending:
        bookmark = pending.pop()
        if (identity := id(revision.resolve(bookmark))) in seen:
            continue
        seen.add(identity)
        entries = revision.dictionary(bookmark)
        pending += [entries[key] for key in reversed(_BOOKMARK_LINKS) if key in entries]
        if _is_action(revision, entries.get("/A")):
            actions.append(entries["/A"])
    return actions


def _is_drawn_by_name(revision: PdfRevision, annotation: Any) -> bool:
    has_appearance = revision.get(revision.get(annotation, "/AP"), "/N") is not None
    return not has_appearance and revision.get(annotation, "/Name") is not None
