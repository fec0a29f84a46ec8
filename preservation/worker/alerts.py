"""Sends what needs attention through Apprise: in one message, and again only when there is cause.

What was sent is kept in a file, so that an alert can go out when the database is what failed.
"""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from threading import Lock
from typing import TYPE_CHECKING, Any

import structlog

from preservation.archive.repository import ArchiveConfig
from preservation.archive.settings import Settings
from preservation.archive.status.conditions import Condition, Severity
from preservation.basics.errors import PreservationError, UsageError
from preservation.basics.files import write_atomically
from preservation.basics.lazy import LazyModule
from preservation.evidence.terms import DAILY

if TYPE_CHECKING:
    import apprise
else:
    apprise = LazyModule("apprise")

FILE_NAME = "alerts.json"
REMIND_AFTER = timedelta(days=7)

_file_mutex = Lock()  # the daemon's jobs run in threads

log = structlog.get_logger()


def raise_alerts(
    config: ArchiveConfig, found: Sequence[Condition], *, complete: bool = True
) -> bool:
    """False if they could not be delivered. `complete`: any condition not in `found` is over."""
    if not config.settings.alerts:
        return True
    with _file_mutex:
        now, before = config.clock.now(), _sent(config)
        current = {f"{each.kind} {each.subject}": each for each in found}
        urls = {_mark_of(url): url for url in _urls(config)}
        after = {key: sent for key, sent in before.items() if key in current or not complete}
        for key, each in current.items():
            if _should_send(each, before.get(key), now):
                after[key] = {"at": now.isoformat(), "count": each.count, "grade": _grade(each)}
                after[key]["reached"] = []
        delivered = True
        for mark, url in urls.items():
            # Earlier versions noted only what had reached every address.
            owed = [key for key in current if mark not in after[key].get("reached", urls)]
            if owed and not _send_to(config, url, [current[key] for key in owed]):
                delivered = False
                continue
            for key in owed:
                after[key] = after[key] | {"reached": [*after[key]["reached"], mark]}
        _note_sent(config, before, after)
    return delivered


def clear(config: ArchiveConfig, kind: str) -> None:
    """Forget the alerts of this kind, so that the next one is sent at once."""
    if not any(key.partition(" ")[0] == kind for key in _sent(config)):
        return  # without waiting for an alert that is on its way
    with _file_mutex:
        before = _sent(config)
        after = {key: sent for key, sent in before.items() if key.partition(" ")[0] != kind}
        _note_sent(config, before, after)


def send(config: ArchiveConfig, news: Sequence[Condition]) -> bool:
    results = [_send_to(config, url, news) for url in _urls(config)]
    return bool(results) and all(results)


def _urls(config: ArchiveConfig) -> list[str]:
    return [url.get_secret_value() for url in config.settings.alerts]


def _mark_of(url: str) -> str:
    """Long enough to tell a few addresses apart, and too short to give a password away."""
    return hashlib.sha256(url.encode()).hexdigest()[:6]


def _send_to(config: ArchiveConfig, url: str, news: Sequence[Condition]) -> bool:
    worst = max(each.severity for each in news)
    kind = {Severity.OK: "info", Severity.WARNING: "warning"}.get(worst, "failure")
    title = f"preservation{' SANDBOX' if config.is_sandbox else ''} {worst.name}: {config.folder}"
    body = "\n".join(f"- {each.text}" for each in news)
    notifier = apprise.Apprise()
    # Declared as text, so that Apprise escapes it for services that take markup.
    sent = notifier.add(url) and notifier.notify(
        body, title, apprise.NotifyType(kind), body_format=apprise.NotifyFormat.TEXT
    )
    if not sent:
        log.error("alert not delivered", cause="see `preservation doctor --send-alert`", alert=body)
    return bool(sent)


def require_valid_urls(settings: Settings) -> None:
    for number, url in enumerate(settings.alerts, 1):
        if not apprise.Apprise().add(url.get_secret_value()):
            raise UsageError(f"Entry {number} of `alerts` is no Apprise URL.")


def _grade(condition: Condition) -> list[int]:
    return [int(condition.severity), condition.urgency]


def _should_send(condition: Condition, sent: dict[str, Any] | None, now: datetime) -> bool:
    if sent is None or _grade(condition) > sent["grade"]:
        return True
    age = abs(now - datetime.fromisoformat(sent["at"]))
    return age >= (DAILY if condition.count > sent["count"] else REMIND_AFTER)


def _note_sent(config: ArchiveConfig, before: dict[str, Any], after: dict[str, Any]) -> None:
    if after != before:
        with suppress(PreservationError):  # on a full disk, better an alert too many
            write_atomically(config.folder / FILE_NAME, [json.dumps(after).encode()])


def _sent(config: ArchiveConfig) -> dict[str, dict[str, Any]]:
    try:
        return dict(json.loads((config.folder / FILE_NAME).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
