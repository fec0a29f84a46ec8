"""The rule for catalog entries that only steer the viewer's window, and change no page.

Any of them that can also run an action is left to no rule.
"""

from collections.abc import Iterator, Set
from typing import Any

from preservation.evidence.model import Change, ChangeKind
from preservation.formats.pdf.changes.difference import Difference
from preservation.formats.pdf.revision import PdfRevision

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
# These preferences choose which of a page's boxes is shown or printed.
_CROPPING = frozenset({"/ViewArea", "/ViewClip", "/PrintArea", "/PrintClip"})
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
            return difference.keys(old, new) <= _NAME_TREES
        case "/ViewerPreferences":
            return difference.keys(old, new).isdisjoint(_CROPPING)
        case "/OpenAction":  # an array is a destination, and no action
            values = before.resolve(old), after.resolve(new)
            return all(value is None or isinstance(value, list) for value in values)
        case "/Outlines":
            was, now = _bookmark_actions(before, old), _bookmark_actions(after, new)
            return len(was) == len(now) and all(map(difference.same, was, now))
    return True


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
        action = revision.dictionary(entries.get("/A"))
        if action and (revision.get(action, "/S") != "/GoTo" or "/Next" in action):
            actions.append(entries["/A"])
    return actions


def _is_drawn_by_name(revision: PdfRevision, annotation: Any) -> bool:
    has_appearance = revision.get(revision.get(annotation, "/AP"), "/N") is not None
    return not has_appearance and revision.get(annotation, "/Name") is not None
