"""At the start of a turn: which judgements were made under conditions that no longer hold?"""

from datetime import datetime
from functools import partial

from preservation.archive import journal, tsa_accounts
from preservation.archive.database.connection import Connection
from preservation.archive.database.properties import get_property, has_changed, set_property
from preservation.archive.documents import integrity, schedule
from preservation.archive.documents.policy_impact import apply_policy
from preservation.archive.documents.queries import newest_token_time
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.status.conditions import SETTINGS_PROBLEM
from preservation.archive.trust import own_anchors
from preservation.archive.trust.policies import policy_in_force
from preservation.basics.errors import PreservationError
from preservation.evidence.check import SKEW
from preservation.evidence.policy import Policy
from preservation.evidence.strategy import Strategy
from preservation.text import instant
from preservation.worker.integrity.catch_up import catch_up_if_behind
from preservation.worker.renewal.due import due_for_new_settings
from preservation.worker.services import Services
from preservation.worker.validation import Validator

_LAST_POLICY = "policy of the last pass"


def prepare(services: Services, *, unless_writing: bool) -> None:
    """Catches up with the store, and makes due what changed rules and settings affect.

    A writer that is at work looks like one that crashed, and causes a comparison in full. With
    `unless_writing`, catching up is left to a later turn while there is such a writer.
    """
    repository = services.repository
    require_sound_clock(repository)
    if not (unless_writing and journal.has_writer(repository)):
        catch_up_if_behind(repository)
    services.validator.catch_up_revocations()
    _review_changes(repository, services.validator, services.this_pass.started)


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


def _review_changes(repository: Repository, validator: Validator, now: datetime) -> None:
    own_anchors.record_settings(repository)
    settings = repository.settings
    with repository.database.write() as connection:
        tsa_accounts.lift_pauses(connection, now)
        schedule.correct_future_dates(
            connection, repository.clock.now(), now, SKEW, settings.fixity_period
        )
        own_anchors.review(connection, now)
        _review_policy(connection, validator.rules.policy, settings.strategy, now)
        _review_settings(connection, repository.config, validator, now)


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
    connection: Connection, config: ArchiveConfig, validator: Validator, now: datetime
) -> None:
    replica, changed = config.settings.replica, partial(has_changed, connection)
    set_property(connection, SETTINGS_PROBLEM, config.settings_problem or "")
    if changed("place of the replica", replica) or replica is None:
        integrity.mark_all_uncopied(connection)  # what a former replica has is no second copy
    for documents in due_for_new_settings(config, validator, changed):
        schedule.mark_due(connection, documents, now)
