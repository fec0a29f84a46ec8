"""How time passes: when passes run, and when the operator steps in.

The operator does no more than the archive asks for. Faults are mended only if `status --check` is
critical, with a date, shortly before a deadline that `status` has shown.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta

from simulation import promises
from simulation.archive import Json, moment
from simulation.setup import DAY, HOUR, PROVIDERS
from simulation.world import Pass, World

_DAYS_TO_REST = 10
_THINNING = 6  # passes that could only repeat the last one grow so much rarer each time


@dataclass(frozen=True)
class Outlook:
    """What the archive shows."""

    listed: dict[str, Json]
    deadline: datetime | None
    work_in_status: datetime | None  # it also knows when a tree is due

    @property
    def next_work(self) -> datetime | None:
        times = (moment(row[key]) for row in self.listed.values() for key in _WORK)
        return min(filter(None, [*times, self.work_in_status]), default=None)


_WORK = "next_attempt_at", "due_at"


def look(world: World) -> Outlook:
    return Outlook(world.archive.documents(), *world.archive.next_deadline_and_work())


def checked_pass(world: World, before: Outlook | None = None) -> tuple[Pass, Outlook]:
    """With the promises that hold after any pass."""
    is_foretold = before is not None and promises.can_foretell(world)
    planned = world.archive.look("run", "--dry-run", "--json").rows if is_foretold else []
    done, after = world.run_pass(), look(world)
    states = (f"{row['state']} ({row['revisions']})" for row in after.listed.values())
    world.trace(f"    {', '.join(states)}; deadline {after.deadline}")
    if done.report:
        promises.note_known_thefts(world)
        promises.no_false_green(world, after.listed)
    if done.report and not world.faults and not world.needs_verify:
        promises.deleted_and_held(world, after.listed)
        promises.note_first_proofs(world, after.listed)
    if before and is_foretold and world.is_calm:
        promises.foretold(world, planned, before.listed, after.listed)
    return done, after


def let_time_pass(world: World, how_long: timedelta) -> None:
    """Passes run at their rhythm, but for those that would find nothing new to do."""
    end, rhythm = world.now + how_long, world.setup.rhythm
    done, outlook = checked_pass(world)
    pause, repeats = rhythm, 0
    while True:
        deadline = min(filter(None, [outlook.deadline, world.remembered_deadline]), default=None)
        is_near = deadline is not None and deadline - world.setup.notice <= world.now
        if deadline and is_near and _attend(world, deadline):
            done, outlook = checked_pass(world)
            continue
        # Within a day a new revision joins a tree and a theft is found, though no document is due.
        is_theft_new = any(world.now < at + DAY for at in world.model.stolen.values())
        work = world.now if done.has_written or is_theft_new else outlook.next_work or end
        repeats = repeats + 1 if work <= world.now + max(rhythm, DAY) else 0
        pause = min(pause * _THINNING, how_long) if repeats > 2 else rhythm
        next_pass = max(work, world.now + pause)
        if deadline and deadline > world.now:
            next_pass = min(next_pass, _next_look(world, deadline))
        if next_pass >= end:
            world.advance(end - world.now)
            return
        world.advance(next_pass - world.now)
        done, outlook = checked_pass(world, outlook)


def until_due(world: World) -> timedelta:
    """How long it is until the next renewal falls due."""
    dates = (moment(row["due_at"]) for row in world.archive.documents().values())
    ahead = [each - world.now for each in dates if each and each > world.now]
    return min(ahead, default=timedelta(0))


def _next_look(world: World, deadline: datetime) -> datetime:
    """From the operator's notice on, each pass halves the time that is left."""
    left = deadline - world.now
    if left > world.setup.notice:
        return deadline - world.setup.notice
    return world.now + left / 2 if left > 2 * DAY else deadline + HOUR


def _attend(world: World, deadline: datetime) -> bool:
    """A deadline is near. True if the operator has mended something."""
    if not (world.faults or world.needs_verify or world.remembered_deadline):
        if world.archive.writes.has_failed or world.archive.writes.failure:
            world.archive.writes.failure = None
            return True
        return False
    if deadline == world.remembered_deadline or promises.is_alarm(world.archive.status()):
        world.trace(f"  the operator heeds the deadline of {deadline:%Y-%m-%d}")
        world.mend_all()
        world.unwarned = [each for each in world.unwarned if each != deadline]
        return True
    world.unwarned.append(deadline)
    return False


def come_to_rest(world: World) -> Outlook:
    """All faults are mended, and passes run at least daily until one has nothing to do."""
    world.mend_all()
    start = written_at = world.now
    while True:
        done, outlook = checked_pass(world)
        if promises.is_at_rest(world, done):
            if world.now >= written_at + DAY:
                break
        elif world.now > start + _DAYS_TO_REST * DAY:
            raise promises.restless(done, _DAYS_TO_REST)
        elif done.has_written:
            written_at = world.now
        is_pending = any(row["state"] == "pending" for row in outlook.listed.values())
        world.advance(min(world.setup.rhythm, DAY) if is_pending else DAY)
    model = world.model
    model.revocations_published(world.now)
    promises.no_false_green(world, outlook.listed)
    promises.nothing_lost(world, outlook.listed)
    promises.earliest_proofs_kept(world)
    promises.nothing_left_of_deleted(world)
    protected = {key for key, row in outlook.listed.items() if promises.is_protected(row)}
    model.rested(protected, world.setup.has_second_proof, world.now)
    promises.note_first_proofs(world, outlook.listed)
    world.is_calm, world.unwarned = True, []
    return outlook


def review(world: World, *, in_full: bool) -> None:
    """All promises that need an archive at rest."""
    outlook = come_to_rest(world)
    if any(each.has_second_proof and each.must_pass for each in world.model.documents):
        for provider in PROVIDERS:
            promises.survives_compromise(world, provider)
    if in_full:
        promises.remembers_compromise(world)
        promises.one_answer(world, outlook.listed)
