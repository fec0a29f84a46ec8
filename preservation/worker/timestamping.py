"""Buys one checked token, from the first TSA that can give a useful one.

Tokens cost money. A TSA's last token tells what its next would be worth, so none is bought that
would extend nothing, apart from one probe a day for a newer certificate. The probe is a real
request for a real document: if it does extend, it is used.

A token is *open* if its chain is trusted but its revocation status cannot be had. It is kept only
near a deadline, and only if no TSA gives one that can be checked in full.
"""

import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import IntEnum
from functools import lru_cache, partial
from threading import Event, Lock
from typing import Any, Generic, NoReturn, TypeVar

from urllib3 import make_headers

from preservation.archive.database.connection import DatabaseError
from preservation.archive.repository import Repository
from preservation.archive.settings import TsaSettings
from preservation.archive.tsa_accounts import LONGEST_WAIT, TsaAccount, TsaRow, budget_renews_at
from preservation.basics.errors import PreservationError, explained
from preservation.evidence.decision import TokenRefusal
from preservation.evidence.model import Token, ValidationItem
from preservation.evidence.plan import provider_of
from preservation.evidence.signatures.assessments import Stamp
from preservation.evidence.terms import ProblemKind
from preservation.formats.cms import read_stored_token
from preservation.formats.interface import Stampable
from preservation.pki.http.client import ServiceError, Tls, Web, basic_credentials
from preservation.pki.tsa.client import Endpoint, Reply, TsaClient
from preservation.text import as_clause, day, instant, printable
from preservation.worker.validation import TokenCheck, Validator
from preservation.x509.algorithms import Algorithm

FIRST_ROOM = 12 << 10  # tokens are 3 to 8 KB
SPARE_ROOM = 1 << 10
WIDE_SPARE_ROOM = 6 << 10
_PROBE_POLL = timedelta(milliseconds=50)


_Draft = TypeVar("_Draft", bound=Stampable)


class NoTokenError(PreservationError):
    def __init__(
        self, problem_kind: ProblemKind, message: str, retry_at: datetime | None = None
    ) -> None:
        super().__init__(message)
        self.problem_kind = problem_kind
        self.retry_at = retry_at

    @property
    def refusal(self) -> TokenRefusal:
        is_spent = isinstance(self, BudgetSpentError)
        return TokenRefusal(is_spent, self.problem_kind is ProblemKind.RATE_LIMIT, self.retry_at)


class BudgetSpentError(NoTokenError):
    """`retry_at` is when a token can next be had, if that is known."""


class Priority(IntEnum):
    """How many a request may use of the tokens that are kept for evidence records."""

    ORDINARY = 0
    RECORD = 1
    RECORD_RENEWAL = 2  # or a record that a deadline waits for


@dataclass(frozen=True)
class TokenRequirements:
    """What a token must be good for."""

    outlast: datetime | None = None
    avoid: str | None = None  # a provider
    may_be_open: bool = False
    may_probe: bool = True  # a TSA whose tokens are known to be open
    hash_name: str | None = None  # if not that of new time-stamps
    priority: Priority = Priority.ORDINARY
    among: tuple[str, ...] | None = None  # the TSAs to ask, if not all


@dataclass(frozen=True)
class Purchase(Generic[_Draft]):
    draft: _Draft
    reply: Reply
    stamp: Stamp  # if it is open, as it would be with its status
    tsa: str
    validation_data: list[ValidationItem]  # what the token was checked with
    doubt: str | None  # why it is open, if it is


class _OpenTokenError(NoTokenError):
    """This TSA could serve if an open token would do. `bought` is one that it has just given."""

    def __init__(self, tsa: str, doubt: str, bought: Purchase[Any] | None = None) -> None:
        super().__init__(ProblemKind.FAILED, f"The TSA {tsa} failed: {doubt}.")
        self.bought = bought


class Timestamper:
    def __init__(self, repository: Repository, validator: Validator, web: Web, stop: Event) -> None:
        self.validator = validator
        self._settings = repository.settings
        self._web = web
        self._tsas = [
            _Tsa(self, each, TsaAccount(repository.database, each, self._settings.tsa), stop)
            for each in self._settings.tsa
        ]

    def buy(
        self, prepare: Callable[[int], _Draft], required: TokenRequirements
    ) -> Purchase[_Draft]:
        """`prepare` makes what is to be stamped, with room for a token of so many bytes."""
        refusals: dict[_Tsa, NoTokenError] = {}
        for tsa in self._tsas:
            if required.among is not None and tsa.name not in required.among:
                continue
            try:
                return tsa.buy(prepare, replace(required, may_be_open=False))
            except NoTokenError as refusal:
                refusals[tsa] = refusal
        for tsa, first_answer in refusals.items():
            if required.may_be_open and isinstance(first_answer, _OpenTokenError):
                try:
                    return first_answer.bought or tsa.buy(prepare, required)
                except NoTokenError as refusal:
                    refusals[tsa] = refusal
        if not refusals:
            raise NoTokenError(ProblemKind.FAILED, "The settings name no TSA; add a [[tsa]] table.")
        raise _together(list(refusals.values()))

    def providers(self) -> dict[str, str | None]:
        """By TSA, who stood behind its last token. Those that work come first."""
        working_first = sorted(self._tsas, key=lambda tsa: tsa.is_failing())
        return {tsa.name: tsa.last_provider() for tsa in working_first}

    def hash_name(self) -> str:
        """A hash that outlives the margin within which documents under it are renewed."""
        strategy = self.validator.strategy
        needed_until = self.validator.clock.now() + 2 * strategy.renew_before
        return self.validator.rules.policy.stamp_hash(strategy.digest, needed_until)

    def checked_token(
        self, settings: TsaSettings, hash_name: str, imprint: bytes
    ) -> tuple[Reply, TokenCheck]:
        """One request. Raises ServiceError unless the token counts now, or is open."""
        client = TsaClient(endpoint_of(settings), self._web, self.validator.clock)
        try:
            reply = client.request(hash_name, imprint)
            checked = self.validator.check_token(reply.token)
        except (ServiceError, DatabaseError):
            raise
        except Exception as error:  # whatever one TSA's answer sets off, the next must be asked
            raise ServiceError(as_clause(printable(explained(error)))) from error
        if checked.stamp.time is None:
            raise ServiceError(checked.problem)
        if self.validator.strategy.qualified_tsa_only and not checked.stamp.check.qualified:
            raise ServiceError("its token is not qualified, as `qualified_tsa_only` demands")
        return reply, checked


def _together(refusals: list[NoTokenError]) -> NoTokenError:
    """What the refusals of all TSAs mean for the request."""
    message, kinds = " ".join(map(str, refusals)), {refusal.problem_kind for refusal in refusals}
    if ProblemKind.RATE_LIMIT in kinds:  # waiting will get a token, whatever the others say
        limited = (each for each in refusals if each.problem_kind is ProblemKind.RATE_LIMIT)
        soonest = min(filter(None, (refusal.retry_at for refusal in limited)), default=None)
        return NoTokenError(ProblemKind.RATE_LIMIT, message, soonest)
    # A spent budget keeps tokens for the evidence records, also while another TSA is down.
    if spent := [refusal for refusal in refusals if isinstance(refusal, BudgetSpentError)]:
        renewals = [refusal.retry_at for refusal in spent if len(spent) == len(refusals)]
        return BudgetSpentError(
            ProblemKind.FAILED, message, min(filter(None, renewals), default=None)
        )
    is_failure = ProblemKind.FAILED in kinds  # that TSA might have served
    return NoTokenError(ProblemKind.FAILED if is_failure else ProblemKind.NO_TSA_EXTENDS, message)


def endpoint_of(settings: TsaSettings) -> Endpoint:
    url = settings.url.get_secret_value()
    credentials = basic_credentials(url)
    if settings.username is not None:
        password = settings.password.get_secret_value() if settings.password else ""
        credentials = f"{settings.username}:{password}"
    headers = make_headers(basic_auth=credentials, basic_auth_encoding="utf-8")
    headers |= {name: value.get_secret_value() for name, value in settings.headers.items()}
    key_password = settings.client_key_password and settings.client_key_password.get_secret_value()
    tls = Tls(
        settings.tls_ca, settings.client_certificate, settings.client_key, key_password or None
    )
    return Endpoint(url, headers, settings.policy, settings.timeout.total_seconds(), tls)


class _Tsa:
    """Until it has answered well in this pass, requests go to it one at a time."""

    def __init__(
        self, timestamper: Timestamper, settings: TsaSettings, account: TsaAccount, stop: Event
    ) -> None:
        self._timestamper = timestamper
        self._validator, self._clock = timestamper.validator, timestamper.validator.clock
        self._settings, self.name = settings, settings.label
        self._account = account
        self._stop = stop
        self._is_serving = self._has_hung = False
        self._served: object = None  # what it was last good for
        self._full_until: datetime | None = None  # once its rate limit has turned a request away
        self._one_at_a_time, self._rate_limit_queue = Lock(), Lock()

    def buy(
        self, prepare: Callable[[int], _Draft], required: TokenRequirements
    ) -> Purchase[_Draft]:
        if not self._is_serving:
            with self._one_at_a_time:
                if self._has_hung and self._stop.is_set():  # or each in line would wait as long
                    self._refuse(ProblemKind.FAILED, "did not answer in time")
                if not self._is_serving:
                    return self._buy(prepare, required)
        return self._buy(prepare, required)

    def is_failing(self) -> bool:
        return bool(self._account.state().failures)

    def last_provider(self) -> str | None:
        token = self._account.state().last_token
        stamp = self._validator.check_token(_last_token(token)).stamp if token else None
        return provider_of(stamp) if stamp and stamp.time else None

    def _buy(
        self, prepare: Callable[[int], _Draft], required: TokenRequirements
    ) -> Purchase[_Draft]:
        state, is_probe = self._may_ask(required)
        last = _last_token(state.last_token) if state.last_token else None
        # Before a pass's first token, the TSA may have changed to a larger certificate.
        spare = SPARE_ROOM if self._is_serving else WIDE_SPARE_ROOM
        room = len(state.last_token) + spare if state.last_token else FIRST_ROOM
        request = partial(self._request, state=state, last=last, required=required)
        # A probe may bring nothing, so it spares the last token.
        if is_probe and not required.may_be_open:
            cautious = replace(required, priority=min(required.priority, Priority.RECORD))
            request = partial(request, required=cautious)
        purchase = None
        try:
            purchase = request(prepare(room))
        finally:
            if is_probe:
                self._account.end_probe(answered=purchase is not None)
        if shortfall := self._shortfall(purchase.stamp, required):
            self._is_serving = False
            self._refuse(ProblemKind.NO_TSA_EXTENDS, shortfall)
        # A record's token needs no room in a file.
        if len(purchase.reply.der) > room and required.priority is Priority.ORDINARY:
            room = len(purchase.reply.der) + WIDE_SPARE_ROOM
            purchase = request(prepare(room))
            if len(purchase.reply.der) > room:
                self._refuse(ProblemKind.FAILED, "sends a larger token each time")
        if purchase.doubt and not required.may_be_open:
            self._is_serving = False
            raise _OpenTokenError(self.name, purchase.doubt, purchase)
        self._is_serving, self._served = True, (required, state.last_token)
        return purchase

    def _may_ask(self, required: TokenRequirements) -> tuple[TsaRow, bool]:
        """The TSA's state, and whether the request is today's probe. Or else it refuses."""
        while True:
            state, now = self._account.state(), self._clock.now()
            if state.paused_until and state.paused_until > now:
                until = instant(state.paused_until)
                self._refuse(
                    ProblemKind.FAILED, f"is left alone until {until}, because {state.problem}"
                )
            # Its last token has just met the same requirements.
            if self._is_serving and self._served == (required, state.last_token):
                return state, False
            refusal = self._foreseen_refusal(state, required)
            if refusal is None:
                return state, False
            if isinstance(refusal, _OpenTokenError) and not required.may_probe:
                raise refusal
            if state.probed_on != day(now):
                if self._account.claim_probe(now):
                    return state, True
            # Another worker's probe may be about to bring a newer certificate.
            elif (state.probing_until or now) <= now or self._clock.wait(_PROBE_POLL, self._stop):
                raise refusal

    def _request(
        self, draft: _Draft, state: TsaRow, last: Token | None, required: TokenRequirements
    ) -> Purchase[_Draft]:
        hash_name = required.hash_name or self._timestamper.hash_name()
        imprint = draft.imprint(hash_name)
        self._wait_for_room(required.priority)
        times_out = time.monotonic() + self._settings.timeout.total_seconds()
        try:
            reply, checked = self._timestamper.checked_token(self._settings, hash_name, imprint)
        except ServiceError as error:
            self._is_serving, self._has_hung = False, time.monotonic() >= times_out
            self._account.failed(
                str(error), error.retry_after, error.served, self._clock.now(), hung=self._has_hung
            )
            self._refuse(ProblemKind.FAILED, f"failed: {error}")
        self._has_hung = False
        signed, size = reply.token.signed, len(reply.der)
        is_alike = (
            last is not None
            and (last.signed.signer, last.signed.algorithm) == (signed.signer, signed.algorithm)
            and size < len(state.last_token or b"") + SPARE_ROOM // 2
        )
        if checked.doubt:
            self._account.left_open(reply.der, checked.doubt, self._clock.now())
        else:
            self._account.succeeded(state, None if is_alike else reply.der, self._clock.now())
        return Purchase(draft, reply, checked.stamp, self.name, checked.items, checked.doubt)

    def _wait_for_room(self, priority: Priority) -> None:
        with self._rate_limit_queue if self._settings.rate_limit else nullcontext():
            # Room that opens later belongs to those who were turned away: their deadlines are nearer.
            if self._full_until and priority is Priority.ORDINARY:
                self._turn_away(self._full_until)
            while refusal := self._account.reserve(self._clock.now(), priority):
                if refusal.free_at is None:
                    raise self._budget_spent(refusal.keeps_tokens)
                wait = refusal.free_at - self._clock.now()
                if wait > LONGEST_WAIT or self._clock.wait(wait, self._stop):
                    self._full_until = refusal.free_at
                    self._turn_away(refusal.free_at)

    def _turn_away(self, free_at: datetime) -> NoReturn:
        why = f"is at its rate limit until {instant(free_at)}"
        # They are due again as soon as anyone would wait for that room.
        self._refuse(ProblemKind.RATE_LIMIT, why, free_at - LONGEST_WAIT)

    def _budget_spent(self, keeps_tokens: bool) -> BudgetSpentError:
        settings = self._settings
        budget = f"{settings.budget} tokens ({settings.budget_period})"
        kept = ", but for what is kept for evidence records" if keeps_tokens else ""
        message = f"The TSA {self.name} has used up its budget of {budget}{kept}; raise it."
        renews_at = budget_renews_at(settings, self._clock.now())
        return BudgetSpentError(ProblemKind.FAILED, message, renews_at)

    def _foreseen_refusal(self, state: TsaRow, required: TokenRequirements) -> NoTokenError | None:
        """Why a token like the last one would not serve."""
        is_choosy = bool(required.outlast or required.avoid)
        shortfall: str | None = None
        if is_choosy:
            shortfall = "has shown no usable certificate yet; it is asked once a day"
        if state.last_token and (is_choosy or state.problem):
            last = _last_token(state.last_token)
            hash_name = required.hash_name or self._timestamper.hash_name()
            digests = (Algorithm(hash_name), *last.signed.digests[1:])
            like_next = replace(last, signed=replace(last.signed, digests=digests))
            checked = self._validator.check_token(like_next)
            if checked.stamp.time:
                shortfall = self._shortfall(checked.stamp, required)
            if checked.doubt and not shortfall and not required.may_be_open:
                return _OpenTokenError(self.name, checked.doubt)
        return self._refusal(ProblemKind.NO_TSA_EXTENDS, shortfall) if shortfall else None

    def _shortfall(self, stamp: Stamp, required: TokenRequirements) -> str | None:
        if provider_of(stamp) == required.avoid:
            return "is of the provider that already protects it; add another provider's TSA"
        policy = self._validator.rules.policy
        horizon = stamp.horizon(self._clock.now(), policy)
        if required.outlast and horizon.at <= required.outlast:
            step = "It is asked for a newer certificate once a day"
            if wanted := policy.replacement(horizon):
                step = f"Ask it for {wanted}, in its tokens and its CAs, or add another TSA"
            return f"would not extend its protection: on {day(horizon.at)}, {horizon.cause}. {step}"
        return None

    def _refuse(
        self, problem_kind: ProblemKind, why: str, retry_at: datetime | None = None
    ) -> NoReturn:
        raise self._refusal(problem_kind, why, retry_at)

    def _refusal(
        self, problem_kind: ProblemKind, why: str, retry_at: datetime | None = None
    ) -> NoTokenError:
        return NoTokenError(problem_kind, f"The TSA {self.name} {why}.", retry_at)


_last_token = lru_cache(maxsize=16)(read_stored_token)
