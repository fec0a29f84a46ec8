"""Evidence records as files beside the document that they prove.

`deed.pdf.ers` proves `deed.pdf`. If an earlier revision's record is needed too, it lies beside that
as `deed.pdf.41250.ers`, and proves the first 41,250 bytes.
"""

import re
from collections import defaultdict
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

SUFFIX = ".ers"
EARLIER_CAVEAT = (
    "EU DSS cannot use the record of an earlier revision (NAME.SIZE.ers) with the whole file, "
    "so it may not pass that file. `preservation inspect` can."
)

_EARLIER = re.compile(r"(.*)\.(\d{1,12})\.ers", re.IGNORECASE | re.DOTALL)


class RecordFile(NamedTuple):
    path: Path
    size: int | None  # of the earlier revision that it proves


def beside(document: Path) -> Path:
    return document.with_name(document.name + SUFFIX)


def earlier_name(record: str, size: int) -> str:
    """`record` is the name or the path of the document's own."""
    return f"{_stem(record)}.{size}{SUFFIX}"


def with_earlier(record: Path) -> list[RecordFile]:
    """It, and those of earlier revisions that lie beside it."""
    others = records_of(record.with_name(_stem(record.name) or record.name))
    return [RecordFile(record, None), *(each for each in others if each.size is not None)]


def records_of(document: Path) -> list[RecordFile]:
    found = []
    with suppress(OSError):  # the name may be too long, or the folder not be listed
        found += [RecordFile(beside(document), None)] if beside(document).is_file() else []
        listed = _records_in(document.parent, document.parent.stat().st_mtime_ns)
        found += listed.get(document.name, [])
    return list(dict.fromkeys(found))


def _stem(record: str) -> str:
    return record[: -len(SUFFIX)] if record.lower().endswith(SUFFIX) else record


def readings(name: str) -> list[tuple[str, int | None]]:
    """The documents that a file of this name may be a record of."""
    if (stem := _stem(name)) == name:
        return []
    found = _EARLIER.fullmatch(name)
    return [(stem, None), *([(found[1], int(found[2]))] if found else [])]


@lru_cache(maxsize=8)
def _records_in(folder: Path, _changed_at: int) -> dict[str, list[RecordFile]]:
    """By document. A folder of a million files must not be listed for each of them."""
    names, found = {each.name for each in folder.iterdir()}, defaultdict(list)
    for name in sorted(names):
        if ways := readings(name):
            document, size = ways[0] if ways[0][0] in names else ways[-1]
            found[document].append(RecordFile(folder / name, size))
    return found
