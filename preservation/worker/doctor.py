"""`doctor`: tries everything that a pass relies on, and says what to fix."""

import secrets
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial

from preservation.archive.repository import Repository
from preservation.archive.settings import TsaSettings
from preservation.archive.settings_file import FILE_NAME
from preservation.archive.status.conditions import Condition, Severity
from preservation.archive.store import layout
from preservation.archive.store.base import Store, try_writing
from preservation.archive.store.folder import FolderStore
from preservation.archive.trust.in_force import listing_in_force
from preservation.archive.trust.list_status import refresh_problem
from preservation.archive.trust.policies import age_warning
from preservation.archive.tsa_accounts import TsaAccount
from preservation.basics import hashing
from preservation.basics.errors import PreservationError
from preservation.evidence.check import Rules
from preservation.evidence.findings import earliest
from preservation.evidence.plan import provider_of
from preservation.pki.http.client import ServiceError
from preservation.text import counted, day, instant
from preservation.worker import alerts
from preservation.worker.evidence_records.building import TreeStamper
from preservation.worker.intake.sources.process import try_source
from preservation.worker.scheduling.review import require_sound_clock
from preservation.worker.scheduling.triggers import trigger_for
from preservation.worker.timestamping import Priority, Timestamper, TokenRequirements

_LITTLE_SPACE = 1 << 30
_TIME_TO_CHANGE_TSA = timedelta(days=3 * 365 + 1)


@dataclass(frozen=True)
class Diagnosis:
    check: str
    result: str  # "ok", "warning" or "failed"
    detail: str


class _WarningError(Exception):
    """It works, but someone should look."""


@dataclass(frozen=True)
class Doctor:
    repository: Repository
    rules: Rules
    timestamper: Timestamper
    send_alert: bool
    _providers: set[str] = field(default_factory=set)  # that have given a token

    def examine(self) -> Iterator[Diagnosis]:
        repository, settings = self.repository, self.repository.settings
        checks: dict[str, Callable[[], str]] = {
            "settings": self._settings,
            "trust": self._trust,
            "policy": self._policy,
            "database": self._database,
            "store": lambda: _store(repository.store),
            "replica": lambda: _store(repository.replica),
            "clock": self._clock,
            "alerts": self._alerts,
            **{f"TSA {tsa.label}": partial(self._tsa, tsa) for tsa in settings.tsa},
        }
        for source in settings.source:
            checks[f"source {source.name}"] = partial(try_source, repository.config, source)
        if settings.two_providers:
            checks["two providers"] = self._two_providers
        checks["evidence records"] = self._evidence_records
        for name, check in checks.items():
            try:
                yield Diagnosis(name, "ok", check())
            except _WarningError as warning:
                yield Diagnosis(name, "warning", str(warning))
            except PreservationError as error:
                yield Diagnosis(name, "failed", str(error))

    def _settings(self) -> str:
        settings = self.repository.settings
        trigger_for(settings.schedule)
        if not settings.tsa:
            raise PreservationError("They name no TSA; add a [[tsa]] table.")
        for inbox in settings.inboxes:
            if not inbox.is_dir():
                raise PreservationError(
                    f"The inbox {inbox} is not there; make it, or correct `inboxes`."
                )
        for file in (self.repository.config.folder / FILE_NAME, settings.passwords_file):
            if file and file.stat().st_mode & 0o004:
                raise _WarningError(
                    f"Everyone can read {file}, which may hold secrets; run `chmod o-r` on it."
                )
        return f"They load. The daemon's schedule is {settings.schedule}."

    def _trust(self) -> str:
        count = len(list(self.rules.trust))
        if self.repository.settings.eu_trusted_lists:
            with self.repository.database.read() as connection:
                problem = refresh_problem(connection)
            if problem or listing_in_force(self.repository) is None:
                raise _WarningError(
                    problem or "The trusted lists are not there yet; a pass fetches them."
                )
            return f"The trusted lists, and {counted(count, 'anchor')} of your own."
        if count:
            return f"{counted(count, 'anchor')}."
        raise PreservationError(
            "There are no trust anchors; add the roots of your TSA and signers with "
            "`preservation trust add`, or name them in `trust`."
        )

    def _policy(self) -> str:
        policy = self.rules.policy
        if warning := age_warning(policy, self.repository.clock.now()):
            raise _WarningError(warning)
        return f"Version {policy.version}, issued {day(policy.issued)}."

    def _database(self) -> str:
        with self.repository.database.write():
            return "It can be read and written."

    def _clock(self) -> str:
        require_sound_clock(self.repository)
        now = self.repository.clock.now()
        return f"It says {instant(now)}, which is not before any stored time-stamp."

    def _alerts(self) -> str:
        if not self.repository.settings.alerts:
            raise _WarningError(
                "None are set up, so only `status --check` and the log tell of trouble."
            )
        alerts.require_valid_urls(self.repository.settings)
        if not self.send_alert:
            return "The addresses are well-formed. Try them with --send-alert."
        test = Condition("test", Severity.OK, "This is a test.")
        if not alerts.send(self.repository.config, [test]):
            raise PreservationError(
                "A test alert could not be delivered; check the addresses and the network."
            )
        return "A test alert was delivered."

    def _tsa(self, settings: TsaSettings) -> str:
        account = TsaAccount(self.repository.database, settings, self.repository.settings.tsa)
        state, now = account.state(), self.repository.clock.now()
        if account.reserve(now, Priority.RECORD_RENEWAL):
            raise _WarningError("It was not asked: its budget or rate limit has no room now.")
        name = self.timestamper.hash_name()
        imprint = hashing.digest(name, secrets.token_bytes(16))
        try:
            reply, checked = self.timestamper.checked_token(settings, name, imprint)
        except ServiceError as error:
            account.failed(str(error), error.retry_after, error.served, now, hung=False)
            raise PreservationError(f"It failed: {error}.") from error
        if checked.doubt:
            account.left_open(reply.der, checked.doubt, now)
            raise PreservationError(f"It failed: {checked.doubt}.")
        account.succeeded(state, reply.der, now)
        stamp = checked.stamp
        self._providers.add(provider_of(stamp))
        assert stamp.time is not None
        horizon = stamp.horizon(now, self.rules.policy)
        facts = (
            f"Its tokens count until {day(horizon.at)}, when {horizon.cause}. "
            f"Its clock differs from ours by {abs((stamp.time - now).total_seconds()):.0f} s."
        )
        ending = earliest(map(self.rules.policy.limit, stamp.check.algorithms))
        if ending and ending.at < now + _TIME_TO_CHANGE_TSA:
            raise _WarningError(
                f"{facts} {ending.cause} on {day(ending.at)}, within three years, and no renewal by "
                f"this TSA protects beyond that; ask for {self.rules.policy.replacement(ending)}, "
                "or add another TSA."
            )
        if horizon.at < now + self.repository.settings.renew_before:
            wanted = self.rules.policy.replacement(horizon) or "a newer certificate"
            raise _WarningError(f"{facts} That is inside `renew_before`; ask for {wanted}.")
        return facts

    def _evidence_records(self) -> str:
        """It comes after the TSAs' checks, since only a token tells who stands behind a TSA."""
        settings, providers = self.repository.settings, self.timestamper.providers()
        if not providers:
            raise _WarningError("No TSA can stamp them; add a [[tsa]] table.")
        first, by_records = next(iter(providers)), settings.strategy.by_record
        stamper = TreeStamper(self.repository, self.timestamper, on_tree=lambda: None)
        other = stamper.from_another_provider(TokenRequirements())
        if other is None or not other.among:
            advice = " and set `two_providers`" if by_records else ""
            raise _WarningError(
                f"The TSA {first} stamps them. The settings name no other provider, so if its key "
                f"is compromised, no record saves a document. Add another provider's TSA{advice}."
            )
        second = other.among[0]
        if unknown := [name for name in (first, second) if providers[name] is None]:
            raise _WarningError(
                f"The TSA {second} is asked first to stamp them. Whether it is of another provider "
                f"than {first} is not known until {unknown[0]} has given a token."
            )
        if not by_records:
            return (
                f"The TSA {second} stamps them. It is of another provider than "
                f"{first}, which stamps the documents."
            )
        if settings.two_providers:
            return f"The TSAs {first} and {second} both stamp them."
        return (
            f"The TSA {second} stamps them. For a token from {first} as well, set `two_providers`."
        )

    def _two_providers(self) -> str:
        if len(self._providers) < 2:
            raise PreservationError(
                "Fewer than two providers gave a token; add a TSA under another root."
            )
        return f"{len(self._providers)} providers answer."


def _store(store: Store | None) -> str:
    if store is None:
        return "None is configured."
    try_writing(store)
    if store.get(layout.README) is None:
        raise _WarningError(f"{store} has lost its {layout.README}; is it the right place?")
    free = shutil.disk_usage(store.root).free if isinstance(store, FolderStore) else _LITTLE_SPACE
    if free < _LITTLE_SPACE:
        raise _WarningError(f"{store} has only {free >> 20:,} MB free.")
    return f"{store} can be written and read, and never overwrites."
