"""`doctor`: tries everything that a pass relies on, and says what to fix."""

import secrets
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from preservation import hashing
from preservation.archive.conditions import Condition, Severity
from preservation.archive.database.tsa_accounts import TsaAccount
from preservation.archive.settings import FILE_NAME, TsaSettings
from preservation.archive.store import layout
from preservation.archive.store.base import Store, try_writing
from preservation.archive.store.folder import FolderStore
from preservation.archive.trust.in_force import listing_in_force
from preservation.archive.trust.list_status import refresh_problem
from preservation.archive.trust.policies import age_warning
from preservation.errors import PreservationError
from preservation.evidence.findings import earliest
from preservation.evidence.plan import provider_of
from preservation.pki.http.client import ServiceError
from preservation.text import counted, day, instant
from preservation.worker import alerts
from preservation.worker.scheduling.daemon import trigger_for
from preservation.worker.scheduling.review import require_sound_clock
from preservation.worker.services import Services

_LITTLE_SPACE = 1 << 30
_TIME_TO_CHANGE_TSA = timedelta(days=3 * 365 + 1)


@dataclass(frozen=True)
class Diagnosis:
    check: str
    result: str  # "ok", "warning" or "failed"
    detail: str


class _CautionError(Exception):
    """It works, but someone should look."""


def examine(services: Services, *, send_alert: bool) -> Iterator[Diagnosis]:
    repository, providers = services.repository, set[str]()
    checks: dict[str, Callable[[], str]] = {
        "settings": partial(_settings, services),
        "trust": partial(_trust, services),
        "policy": partial(_policy, services),
        "database": partial(_database, services),
        "store": lambda: _store(repository.store),
        "replica": lambda: (
            _store(repository.replica) if repository.replica else "None is configured."
        ),
        "clock": partial(_clock, services),
        "alerts": partial(_alerts, services, send_alert),
        **{
            f"TSA {tsa.label}": partial(_tsa, services, tsa, providers)
            for tsa in services.settings.tsa
        },
    }
    if services.settings.two_providers:
        checks["two providers"] = partial(_two_providers, providers)
    for name, check in checks.items():
        try:
            yield Diagnosis(name, "ok", check())
        except _CautionError as caution:
            yield Diagnosis(name, "warning", str(caution))
        except PreservationError as error:
            yield Diagnosis(name, "failed", str(error))


def _settings(services: Services) -> str:
    settings = services.settings
    trigger_for(settings.schedule)
    if not settings.tsa:
        raise PreservationError("They name no TSA; add a [[tsa]] table.")
    for inbox in settings.inboxes:
        if not inbox.is_dir():
            raise PreservationError(
                f"The inbox {inbox} is not there; make it, or correct `inboxes`."
            )
    for file in (services.repository.config.folder / FILE_NAME, settings.passwords_file):
        if file and file.stat().st_mode & 0o004:
            raise _CautionError(
                f"Everyone can read {file}, which may hold secrets; run `chmod o-r` on it."
            )
    return f"They load. The daemon's schedule is {settings.schedule}."


def _trust(services: Services) -> str:
    if services.settings.eu_trusted_lists:
        with services.repository.database.read() as connection:
            problem = refresh_problem(connection)
        if problem or listing_in_force(services.repository) is None:
            raise _CautionError(
                problem or "The trusted lists are not there yet; a pass fetches them."
            )
        own = counted(len(list(services.validator.rules.trust)), "anchor")
        return f"The trusted lists, and {own} of your own."
    if count := len(list(services.validator.rules.trust)):
        return f"{counted(count, 'anchor')}."
    raise PreservationError(
        "There are no trust anchors; add the roots of your TSA and signers with "
        "`preservation trust add`, or name them in `trust`."
    )


def _policy(services: Services) -> str:
    policy = services.validator.rules.policy
    if warning := age_warning(policy, services.clock.now()):
        raise _CautionError(warning)
    return f"Version {policy.version}, issued {day(policy.issued)}."


def _database(services: Services) -> str:
    with services.repository.database.write():
        return "It can be read and written."


def _store(store: Store) -> str:
    try_writing(store)
    if store.get(layout.README) is None:
        raise _CautionError(f"{store} has lost its {layout.README}; is it the right place?")
    if (
        isinstance(store, FolderStore)
        and (free := shutil.disk_usage(store.root).free) < _LITTLE_SPACE
    ):
        raise _CautionError(f"{store} has only {free >> 20:,} MB free.")
    return f"{store} can be written and read, and never overwrites."


def _clock(services: Services) -> str:
    require_sound_clock(services)
    return f"It says {instant(services.clock.now())}, which is not before any stored time-stamp."


def _alerts(services: Services, send: bool) -> str:
    if not services.settings.alerts:
        raise _CautionError(
            "None are set up, so only `status --check` and the log tell of trouble."
        )
    if wrong := alerts.unusable(services.settings):
        raise PreservationError(f"Entry {wrong[0]} of `alerts` is no Apprise URL.")
    if not send:
        return "The addresses are well-formed. Try them with --send-alert."
    if not alerts.send(
        services.repository.config, [Condition("test", Severity.OK, "This is a test.")]
    ):
        raise PreservationError(
            "A test alert could not be delivered; check the addresses and the network."
        )
    return "A test alert was delivered."


def _tsa(services: Services, settings: TsaSettings, providers: set[str]) -> str:
    account, now = TsaAccount(services.repository.database, settings), services.clock.now()
    state = account.state()
    if account.reserve(now):
        raise _CautionError("It was not asked: its budget or rate limit has no room now.")
    name = services.timestamper.hash_name()
    try:
        reply, checked = services.timestamper.checked_token(
            settings, name, hashing.digest(name, secrets.token_bytes(16))
        )
    except ServiceError as error:
        account.failed(str(error), error.retry_after, error.served, now)
        raise PreservationError(f"It failed: {error}.") from error
    if checked.doubt:
        account.left_open(reply.der, checked.doubt, now)
        raise PreservationError(f"It failed: {checked.doubt}.")
    account.succeeded(state, reply.der, now)
    stamp = checked.stamp
    providers.add(provider_of(stamp))
    assert stamp.time is not None
    horizon = stamp.horizon(now, services.validator.rules.policy)
    facts = (
        f"Its tokens count until {day(horizon.at)}, when {horizon.cause}. "
        f"Its clock differs from ours by {abs((stamp.time - now).total_seconds()):.0f} s."
    )
    ending = earliest(map(services.validator.rules.policy.limit, stamp.check.algorithms))
    if ending and ending.at < now + _TIME_TO_CHANGE_TSA:
        raise _CautionError(
            f"{facts} {ending.cause} on {day(ending.at)}, within three years, and no renewal by "
            "this TSA protects beyond that; ask for stronger algorithms, or add another TSA."
        )
    if horizon.at < now + services.settings.renew_before:
        raise _CautionError(f"{facts} That is inside `renew_before`; ask for a newer certificate.")
    return facts


def _two_providers(providers: set[str]) -> str:
    if len(providers) < 2:
        raise PreservationError(
            "Fewer than two providers gave a token; add a TSA under another root."
        )
    return f"{len(providers)} providers answer."
