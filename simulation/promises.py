"""The archive's six promises, checked against the model by what its commands print."""

import re
import shutil
from enum import StrEnum

from simulation.archive import Json
from simulation.model import Document
from simulation.setup import DAY, TIMESTAMPS, YEAR
from simulation.world import Pass, World

_DATED = re.compile(r"\d+ days? left|\d{4}-\d\d-\d\d")
_PROTECTED = "protected", "due"


class Promise(StrEnum):
    NO_FALSE_GREEN = "No false green"
    NOTHING_LOST = "Nothing lost"
    NEVER_SILENT = "Never silent"
    ONE_ANSWER = "One answer"
    AT_REST = "At rest"
    DELETED_STAYS_DELETED = "Deleted stays deleted"


class BrokenPromiseError(Exception):
    def __init__(self, promise: Promise, how: str) -> None:
        super().__init__(f"{promise}: {how}")
        self.promise = promise


def passes(row: Json | None) -> bool:
    return row is not None and row["verdict"] == "passed"


def is_protected(row: Json | None) -> bool:
    return row is not None and passes(row) and row["state"] in _PROTECTED


def is_alarm(status: Json | None) -> bool:
    """`status --check` is critical and gives a date, or cannot tell at all."""
    return status is None or any(
        each["severity"] == "critical" and _DATED.search(each["text"])
        for each in status["attention"]
    )


def note_known_thefts(world: World) -> None:
    """The archive knows of a theft once it has told of it."""
    model = world.model
    unknown = model.unknown_thefts(world.now)
    if unknown and (status := world.archive.status()):
        alerts = " ".join(each["text"] for each in status["attention"])
        model.known_stolen |= {key for key in unknown if f'"{key.name}" has been revoked' in alerts}


def no_false_green(world: World, listed: dict[str, Json]) -> None:
    model = world.model
    for each in model.documents:
        if passes(listed.get(each.id)) and not model.could_pass(each, world.now):
            why = "it was altered" if each.is_altered else "no sound tokens prove it in time"
            raise BrokenPromiseError(Promise.NO_FALSE_GREEN, f"{_told(each, listed)}, but {why}.")


def nothing_lost(world: World, listed: dict[str, Json], when: str = "") -> None:
    """The faults are mended, and the archive has come to rest."""
    for each in world.model.documents:
        if each.must_pass and not is_protected(listed.get(each.id)):
            if world.unwarned:
                raise BrokenPromiseError(
                    Promise.NEVER_SILENT,
                    f"{_told(each, listed)}. `status --check` was not critical, with a date, "
                    f"before the deadline of {world.unwarned[0]:%Y-%m-%d}.",
                )
            raise BrokenPromiseError(Promise.NOTHING_LOST, f"{when}{_told(each, listed)}.")


def note_first_proofs(world: World, listed: dict[str, Json]) -> None:
    """No fault is on. From here on the archive owes each proof of existence that it shows."""
    if world.model.unknown_thefts(world.now):
        return
    for each in world.model.documents:
        if not (each.must_pass and is_protected(listed.get(each.id))):
            continue
        each.was_protected_early |= world.now < each.signatures[0].made_at + YEAR
        if each.can_keep_its_proof and len(each.proved_at) < len(each.signatures):
            each.proved_at += world.archive.proofs_of_existence(each.id)[len(each.proved_at) :]


def earliest_proofs_kept(world: World) -> None:
    """A signer who is still valid can be proved anew, so a loss need not show in the verdict."""
    for each in world.model.documents:
        if each.must_pass and each.proved_at:
            shown = world.archive.proofs_of_existence(each.id)
            for before, now in zip(each.proved_at, shown, strict=False):
                # A PDF that passes by itself shows its own proof, though a record has an earlier one.
                if now > before and before not in world.archive.proofs_in_records(each.id):
                    raise BrokenPromiseError(
                        Promise.NOTHING_LOST,
                        f"a signature of {each.name} was proved to have existed at "
                        f"{before:%Y-%m-%d %H:%M}, and now only at {now:%Y-%m-%d %H:%M}.",
                    )


def survives_compromise(world: World, provider: str) -> None:
    """On trial: a provider's TSAs are revoked, and so is every signer, who could be proved anew."""
    with world.on_trial():
        world.trace(f"  on trial: the {provider} provider and all signers are compromised")
        world.model.tsas_stolen(world.pki.revoke_tsas(provider, "key_compromise"), world.now)
        for signer in world.signers.values():
            world.pki.revoke_signer(signer)
        for _ in range(3):
            world.advance(DAY)
            world.run_pass()
            listed = world.archive.documents()
            if all(is_protected(listed.get(d.id)) for d in world.model.documents if d.must_pass):
                break
        nothing_lost(world, listed, f"if the {provider} provider is now compromised, ")


def remembers_compromise(world: World) -> None:
    """On trial: all providers are compromised and stop selling. Then the database is lost."""
    with world.on_trial():
        world.trace("  on trial: all providers are compromised")
        for provider in world.pki.providers:
            world.model.tsas_stolen(world.pki.revoke_tsas(provider, "key_compromise"), world.now)
            world.pki.set_tsa_down(provider, True)
        world.advance(DAY)
        world.run_pass()
        world.model.revocations_published(world.now)
        no_false_green(world, world.archive.documents())
        lose_database(world)
        for provider in world.pki.providers:
            world.pki.set_tsa_down(provider, False)


def one_answer(world: World, listed: dict[str, Json]) -> None:
    """The archive is at rest."""
    harm = [each for each in world.archive.look("verify", "--json").rows if _is_harm(each)]
    if harm and not world.may_have_gaps:
        found = f"{harm[0]['path']} {harm[0]['kind']}: {harm[0]['detail']}"
        raise BrokenPromiseError(
            Promise.ONE_ANSWER, f"all files are back, but `verify` has {found}"
        )
    for each in world.model.documents:
        if (row := listed.get(each.id)) and row["state"] != "blocked":
            _export_agrees(world, each, listed)
    with world.on_trial():
        world.trace("  on trial: the database is lost")
        lose_database(world)
        world.run_pass()
        rebuilt = world.archive.documents()
    for each in world.model.documents:
        if _essence(listed.get(each.id)) != _essence(rebuilt.get(each.id)):
            after = f"After `rebuild` and a pass, {_told(each, rebuilt)}"
            raise BrokenPromiseError(Promise.ONE_ANSWER, f"{_told(each, listed)}. {after}.")


def lose_database(world: World) -> None:
    """`rebuild` contacts no one, so it shows what the stores alone know."""
    world.archive.lose_database()
    world.command("rebuild")
    no_false_green(world, world.archive.documents())


def _export_agrees(world: World, document: Document, listed: dict[str, Json]) -> None:
    folder, row = world.place / "exports", listed[document.id]
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    file, record = folder / document.name, folder / f"{document.name}.ers"
    exported = world.archive.look("export", document.id, "--output", file)
    options = ["--evidence-record", record] if record.exists() else []
    [report] = world.archive.look("inspect", file, *options, "--json").rows
    # A file cannot show that its newest TSA, or a signer without a proof, has since been revoked.
    may_differ = world.has_revocations and not passes(row)
    if (report.get("verdict") == "passed") != passes(row) and not may_differ:
        said = report.get("reason") or report.get("error") or exported.error
        raise BrokenPromiseError(
            Promise.ONE_ANSWER,
            f"{_told(document, listed)}, but its export is {report.get('verdict')} ({said}).",
        )


def is_at_rest(world: World, done: Pass) -> bool:
    """A document that cannot be saved may fail daily, and the ledger's seal then costs a token."""
    is_troubled = world.may_have_gaps or any(each.excuse for each in world.model.documents)
    return not done.has_written and done.tokens <= is_troubled


def restless(done: Pass, days: int) -> BrokenPromiseError:
    return BrokenPromiseError(
        Promise.AT_REST,
        f"after {days} days without a fault, a pass still has work: {done}",
    )


def can_foretell(world: World) -> bool:
    """A dry run contacts no one, so it cannot know of faults, revocations or limits."""
    return world.is_calm and world.setup.renew_with == TIMESTAMPS and world.setup.limit == "none"


def foretold(
    world: World, planned: list[Json], before: dict[str, Json], after: dict[str, Json]
) -> None:
    """In calm times, a pass stamps just the PDFs that its dry run names."""
    named = {each["id"] for each in planned if each["stamp"]}
    for each in world.model.documents:
        if each.must_pass and after[each.id]["protected_by"] == "document-timestamp":
            is_stamped = after[each.id]["revisions"] > before[each.id]["revisions"]
            if is_stamped != (each.id in named):
                doer, other = ("pass", "dry run") if is_stamped else ("dry run", "pass")
                raise BrokenPromiseError(
                    Promise.AT_REST, f"the {doer} had a stamp for {each.name}, but not the {other}."
                )


def deleted_and_held(world: World, listed: dict[str, Json]) -> None:
    """The archive has all its files, and has caught up with them."""
    for each in world.model.documents:
        row = listed.get(each.id)
        if each.is_deleted and row:
            how = f"{each.name} is listed again"
        elif each.is_held and each.is_deleted is False and not (row and row["hold"]):
            how = f"{each.name} has lost its hold"
        else:
            continue
        raise BrokenPromiseError(Promise.DELETED_STAYS_DELETED, f"{how}.")


def nothing_left_of_deleted(world: World) -> None:
    for each in world.model.documents:
        if each.is_deleted and (left := world.archive.copies_of(each.id)):
            raise BrokenPromiseError(
                Promise.DELETED_STAYS_DELETED, f"{each.name} was deleted, but {left[0]} is there."
            )


def _is_harm(finding: Json) -> bool:
    return finding["kind"] not in ("repaired", "leftover")


def _essence(row: Json | None) -> tuple[object, ...] | None:
    return (row and (row["verdict"], row["hold"])) or None


def _told(document: Document, listed: dict[str, Json]) -> str:
    if (row := listed.get(document.id)) is None:
        return f"{document.name} is not listed"
    return f"{document.name} is {row['state']} and {row['verdict']} ({row['reason']})"
