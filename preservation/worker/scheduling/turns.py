"""The order in which the daemon's jobs get their turns."""

from threading import Lock


class TurnQueue:
    """First come, first served; but an urgent job gets every other turn."""

    def __init__(self) -> None:
        self._mutex = Lock()
        self._waiting: dict[str, bool] = {}  # each job, and whether it is urgent
        self._holder: str | None = None
        self._last_was_urgent = False

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    def ask(self, job: str, *, is_urgent: bool) -> bool:
        """True once the turn is this job's. It keeps its place in the queue until it leaves."""
        with self._mutex:
            if self._holder != job:
                self._waiting[job] = is_urgent
            if self._holder is None and self._next() == job:
                self._holder, self._last_was_urgent = job, self._waiting.pop(job)
            return self._holder == job

    def leave(self, job: str) -> None:
        with self._mutex:
            self._waiting.pop(job, None)
            if self._holder == job:
                self._holder = None

    def _next(self) -> str:
        return min(self._waiting, key=lambda job: self._waiting[job] == self._last_was_urgent)
