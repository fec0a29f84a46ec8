"""The files under a folder on another machine, as items. The rules are those of an inbox."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from preservation.basics.clock import Clock
from preservation.basics.content import CHUNK
from preservation.basics.errors import PreservationError
from preservation.formats.evidence_records import file_names
from preservation.text import counted, in_utc, printable
from preservation.worker.intake.deliveries import is_clutter
from preservation.worker.intake.inbox import is_unfinished
from preservation.worker.intake.sources.items import Item, Progress, StillChangingError, Unreadable

_Info = dict[str, Any]  # fsspec's, whose keys differ from one file system to the next


@dataclass(frozen=True)
class Folder:
    filesystem: Any
    root: str
    settles_in: timedelta

    def describe(self) -> str:
        count = len(self._list(self.root))
        if not count:
            return "It can be listed, but is empty; is it the right folder?"
        return f"It can be listed, and has {counted(count, 'name')} at its top."

    def items(self, progress: Progress) -> Iterator[Item | Unreadable]:
        waiting = [(self.root, "")]
        while waiting:
            folder, prefix = waiting.pop()
            try:
                listed = self._list(folder)
            except Exception as error:
                if folder == self.root:
                    raise
                yield Unreadable(printable(prefix), error)
                continue
            files: dict[str, _Info] = {}
            for name, info in listed:
                progress.tick()
                path = f"{folder.rstrip('/')}/{name}"
                try:
                    info = self._resolved(path, info)
                except Exception as error:
                    yield Unreadable(printable(prefix + name), error)
                    continue
                if info["type"] == "directory":
                    waiting.append((path, f"{prefix}{name}/"))
                elif not is_clutter(name) and not is_unfinished(name):
                    files[name] = info | {"name": path}
            yield from self._documents(prefix, files)

    def _list(self, folder: str) -> list[tuple[str, _Info]]:
        """Some servers list the folder itself too."""
        listed = self.filesystem.ls(folder, detail=True)
        inside = (each for each in listed if each["name"].strip("/") != folder.strip("/"))
        named = [(each["name"].rstrip("/").rpartition("/")[2], each) for each in inside]
        return sorted(named, key=lambda each: each[0])

    def _resolved(self, path: str, listed: _Info) -> _Info:
        is_link = listed["type"] == "link" or listed.get("islink")
        if listed["type"] in ("file", "directory") and not is_link:
            return listed
        info: _Info = self.filesystem.info(path)
        if is_link and info["type"] == "directory":  # it may lead in a circle
            return info | {"type": "link"}
        return info

    def _documents(self, prefix: str, files: dict[str, _Info]) -> Iterator[Item]:
        """A record whose document is absent is given by itself, to be refused."""
        records: dict[str, dict[str, _Info]] = defaultdict(dict)
        documents = dict(files)
        for name in files:
            owners = (each for each, _ in file_names.readings(name) if each in files)
            if owner := next(owners, None):
                records[owner][name.removeprefix(owner)] = documents.pop(name)
        for name, info in documents.items():
            shown, together = printable(prefix + name), [info, *records[name].values()]
            if info["type"] != "file":
                fault = "It is a link to a folder, or no regular file; make it a source of its own."
                yield Item(shown, (shown, info["type"]), fault=fault)
            elif all(map(self._has_settled, together)):
                yield Item(
                    shown,
                    (shown, *records[name], *map(_state, together)),
                    partial(self._chunks, info),
                    {ending: partial(self._chunks, each) for ending, each in records[name].items()},
                )

    def _has_settled(self, info: _Info) -> bool:
        """S3 lists no time, and shows a file only when it is whole. A time far ahead is wrong."""
        changed = _changed_at(info)
        return changed is None or abs(Clock().now() - changed) >= self.settles_in

    def _chunks(self, listed: _Info) -> Iterator[bytes]:
        path, size = listed["name"], 0
        with self.filesystem.open(path, "rb") as file:
            while chunk := file.read(CHUNK):
                size += len(chunk)
                yield chunk
        if _state(self.filesystem.info(path)) != _state(listed):
            raise StillChangingError
        # A PDF that is cut off after an earlier revision would pass for a whole one.
        if listed["size"] not in (None, size):
            raise PreservationError(f"The server sent {size:,} of its {listed['size']:,} bytes.")


def _state(info: _Info) -> tuple[object, ...]:
    return info["size"], info.get("e_tag") or (info.get("etag"), str(_changed_at(info)))


def _changed_at(info: _Info) -> datetime | None:
    found = info.get("mtime") or info.get("modified")
    if isinstance(found, int | float):
        return datetime.fromtimestamp(found, UTC)
    return in_utc(found) if isinstance(found, datetime) else None
