"""`policy`: until when each algorithm is relied on."""

from typing import Annotated

import typer

from preservation.cli import output
from preservation.cli.common import AsJson, open_repository
from preservation.text import counted, day

app = typer.Typer()
policy_app = typer.Typer(
    help="Show or replace the algorithm policy, or state how the archive preserves.",
    no_args_is_help=True,
)
app.add_typer(policy_app, name="policy")


@policy_app.command()
def show(
    version: Annotated[int | None, typer.Option(metavar="N", help="An earlier version.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show the policy in force, and the versions before it."""
    from preservation.archive.trust import policies

    with open_repository() as repository, repository.database.read() as connection:
        policy = policies.describe(connection, repository.clock.now(), version)
    if as_json:
        output.emit(policy)
        return
    output.say(f"Version {policy.version}: {policy.name}, issued {day(policy.issued)}", "bold")
    output.table(
        ["ALGORITHM", "KEY BITS FROM", "ENDS"],
        [(rule.algorithm, rule.min_bits or "", rule.end or "no end set") for rule in policy.rules],
    )
    output.say()
    output.table(
        ["VERSION", "LOADED", "NAME"], [(v.version, v.loaded_at, v.name) for v in policy.versions]
    )
    if policy.warning:
        output.warn(policy.warning)


@policy_app.command()
def statement(as_json: AsJson = False) -> None:
    """Print how this archive preserves, as Markdown to publish. It claims no conformance."""
    from preservation.audit import statement as stating

    with open_repository() as repository:
        found = stating.statement(repository)
    if as_json:
        output.emit(found)
        return
    output.say("# How this archive preserves", "bold")
    output.say()
    output.say(f"Made on {day(found.made_at)} by {found.program}.")
    for section in found.sections:
        output.say()
        output.say(f"## {section.title}", "bold")
        output.say()
        for point in section.points:
            output.say(f"- {point}")


@policy_app.command()
def load(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="TS 119 322, as JSON or XML; or `default`.")
    ],
    as_json: AsJson = False,
) -> None:
    """Adopt a policy, and plan the documents that it affects again."""
    from preservation.archive.trust import policies

    source = policies.policy_source(file)
    with open_repository() as repository:
        loaded = policies.load(repository, source)
        policy = loaded.policy
        warning = policies.age_warning(policy, repository.clock.now())
    if loaded.skipped:
        output.warn(f"Left aside, as unknown to this version: {', '.join(loaded.skipped)}.")
    if warning:
        output.warn(warning)
    if as_json:
        output.emit(version=policy.version, name=policy.name, affected=loaded.affected)
    elif loaded.is_new:
        output.say(f"Loaded {policy.name} as version {policy.version}.")
        output.say(f"{counted(loaded.affected, 'document')} affected and planned again.")
    else:
        output.say(
            f"That is already the policy in force (version {policy.version}); 0 documents affected."
        )
