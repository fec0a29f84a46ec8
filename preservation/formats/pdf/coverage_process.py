"""Runs `coverage.py` in a child process, so that no file can stop its own renewal by being drawn.

The child lasts as long as its parent, since starting it takes longer than drawing a page. It asks
for the bytes that it needs, so a large file is neither copied nor held in memory.
"""

import atexit
import json
import os
import resource
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from multiprocessing.connection import Connection, Pipe
from threading import Lock
from typing import Any

from preservation.basics.content import Content

_CPU_SECONDS = 10  # for one widget; time on the clock would depend on the machine's load
_MEMORY = 2 << 30


@dataclass(frozen=True)
class Placement:
    page: int  # from 0
    annotation: int  # its place in the page's /Annots
    is_filled: bool  # some viewers paint its whole /Rect


@dataclass(frozen=True)
class Coverage:
    passages: list[str]  # of text that is hidden
    share: float  # of the page, if that is large and not blank; otherwise 0


class _Child:
    def __init__(self) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            # Not `multiprocessing`, whose workers may have no children. -P ignores the current folder.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.coverage"],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            )
        atexit.register(self.end)

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def measure(self, content: Content, passwords: Sequence[str], widget: Placement) -> Coverage:
        """Raises EOFError or ConnectionError if the child has died."""
        _send(self._pipe, [content.size, list(passwords), asdict(widget)])
        while isinstance(answer := _receive(self._pipe), list):
            self._pipe.send_bytes(content.read(*answer))
        return Coverage(**answer)

    def end(self) -> None:
        atexit.unregister(self.end)
        self._pipe.close()
        self._process.kill()
        self._process.wait()


_lock = Lock()
_child: _Child | None = None


def coverage_of(content: Content, passwords: Sequence[str], widget: Placement) -> Coverage | None:
    """None if PDFium cannot draw the page within the limits."""
    global _child
    with _lock:
        if _child is None or _child.has_ended:
            _child = _Child()
        try:
            return _child.measure(content, passwords, widget)
        except (EOFError, ConnectionError):
            _child.end()
            return None
        except BaseException:  # it may be waiting for bytes that will not come
            _child.end()
            raise


@dataclass(frozen=True)
class _ParentsContent:
    pipe: Connection
    size: int

    def read(self, start: int, length: int) -> bytes:
        _send(self.pipe, [start, start + length])
        return self.pipe.recv_bytes()


def serve(measure: Callable[[Content, Sequence[str], Placement], Coverage]) -> None:
    """The child's side. It ends with its parent's pipe, and on any error."""
    for number in (signal.SIGINT, signal.SIGTERM):  # a pass that is stopping finishes its documents
        signal.signal(number, signal.SIG_IGN)
    with suppress(ValueError, OSError):  # the limit may be lower already
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))
    pipe = Connection(sys.stdin.fileno())
    with suppress(EOFError):
        while True:
            size, passwords, widget = _receive(pipe)
            signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)  # its signal ends the process
            coverage = measure(
                Content([_ParentsContent(pipe, size)]), passwords, Placement(**widget)
            )
            _send(pipe, asdict(coverage))


def _send(pipe: Connection, message: object) -> None:
    """As JSON: a pickle from a process that draws strangers' files could run code."""
    pipe.send_bytes(json.dumps(message).encode())


def _receive(pipe: Connection) -> Any:
    return json.loads(pipe.recv_bytes())
