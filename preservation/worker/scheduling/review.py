"""At the start of a pass: which judgements were made under conditions that no longer hold?"""

from datetime import datetime
from functools import partial

from preservation.archive import tsa_accounts
from preservation.archive.database.connection import Connection
from preservation.archive.database.properties import get_property, has_changed, set_property
from preservation.archive.documents import integrity, schedule
from preservation.archive.documents.policy_impact import apply_policy
from preservation.archive.documents.queries import newest_token_time
from preservation.archive.named_files import passwords_changed
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.status.conditions import SETTINGS_PROBLEM
from preservation.archive.trust import own_anchors
from preservation.archive.trust.policies import policy_in_force
from preservation.basics.errors import PreservationError
from preservation.evidence.check import SKEW
from preservation.evidence.model import ValidationItem
from preservation.evidence.policy import Policy
from preservation.evidence.strategy import Strategy
from preservation.text import instant
from preservation.worker.validation import Validator

_LAST_POLICY = "policy of the last pass"


def require_sound_clock(repository: Repository) -> None:
    """A TSA has vouched for the newest token's time, so a clock before that is wrong."""
    with repository.database.read() as connection:
        newest = newest_token_time(connection)
    now = repository.clock.now()
    if newest and now + 2 * SKEW < newest:
        raise PreservationError(
            f"This machine's clock says {instant(now)}, but the archive holds a time-stamp from "
            f"{instant(newest)}. Set the clock; nothing is judged or stamped until then."
        )


def review_changes(repository: Repository, validator: Validator, now: datetime) -> None:
    own_anchors.record_settings(repository)
    settings = repository.settings
    with repository.database.write() as connection:
        tsa_accounts.lift_pauses(connection, now)
        schedule.correct_future_dates(connection, now, SKEW, settings.fixity_period)
        own_anchors.review(connection, now)
        _review_policy(connection, validator.rules.policy, settings.strategy, now)
        _review_settings(connection, repository.config, validator.known_data, now)


def _review_policy(
    connection: Connection, policy: Policy, strategy: Strategy, now: datetime
) -> None:
    """A pass that was running when a policy was loaded went on judging by the old one."""
    last_used = get_property(connection, _LAST_POLICY)
    if last_used != str(policy.version):
        before = policy_in_force(connection, int(last_used or 1))
        apply_policy(connection, before, policy, now, strategy)
        set_property(connection, _LAST_POLICY, str(policy.version))


def _review_settings(
    connection: Connection, config: ArchiveConfig, known_data: list[ValidationItem], now: datetime
) -> None:
    settings = config.settings
    set_property(connection, SETTINGS_PROBLEM, config.settings_problem or "")

    changed = partial(has_changed, connection)
    if changed("strategy", settings.strategy):
        schedule.mark_due(connection, schedule.ALL, now)
    if changed("place of the replica", settings.replica) or settings.replica is None:
        integrity.mark_all_uncopied(connection)  # what a former replica has is no second copy
    limits = [(tsa.label, tsa.budget, tsa.budget_period, tsa.rate_limit) for tsa in settings.tsa]
    if changed("limits", limits) and not settings.strategy.by_record:
        # Documents that had to do without a stamp may now get one.
        schedule.mark_due(connection, schedule.CARRIED_BY_RECORD, now)
    passwords = passwords_changed(config)
    supplied = sorted(each.fingerprint for each in known_data)
    routes = sorted(settings.allow_hosts), sorted(settings.replace_urls)
    if changed("means", passwords, supplied, routes, [tsa.label for tsa in settings.tsa]):
        schedule.mark_due(connection, schedule.NOT_PROTECTED | schedule.HAS_PROBLEM, now)
