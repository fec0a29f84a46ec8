"""Commands that answer an auditor."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from preservation.basics.errors import PreservationError, UsageError
from preservation.cli import output
from preservation.cli.common import AsCsv, AsJson, open_repository
from preservation.cli.documents.catalog import print_documents
from preservation.text import as_clause, counted, end_of, instant, parse_time

if TYPE_CHECKING:
    from preservation.archive.ledger.history import EventInfo
    from preservation.archive.repository import Repository

app = typer.Typer()


@app.command()
def audit(
    document: Annotated[
        str | None, typer.Argument(metavar="DOC", help="Otherwise the whole archive.")
    ] = None,
    since: Annotated[
        str | None, typer.Option("--from", "--since", metavar="DATE", help="That day included.")
    ] = None,
    until: Annotated[
        str | None, typer.Option("--to", "--until", metavar="DATE", help="That day included.")
    ] = None,
    kind: Annotated[
        str | None, typer.Option(metavar="KIND", help="Such as intake, renewal or failure.")
    ] = None,
    actor: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Any part of the name of who did it.")
    ] = None,
    coverage: Annotated[
        bool,
        typer.Option(
            "--coverage", help="Was it covered without a gap since intake, or since --from?"
        ),
    ] = False,
    at: Annotated[
        str | None, typer.Option(metavar="DATE", help="What was its state at that day's end?")
    ] = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """Show the ledger's events for a document or a period."""
    from preservation.archive.ledger import history

    if (coverage or at) and not document:
        raise UsageError("--coverage and --at are about one document; name it.")
    if coverage and until:
        raise UsageError("--coverage reaches until today; leave out --to.")
    with open_repository() as repository, repository.database.read() as connection:
        wanted = history.event_filter(connection, document, since, until, kind, actor)
        document_id = wanted.document_id
        if document_id and at:
            if parse_time(at) > repository.clock.now():
                raise UsageError(
                    "--at is for the past; `show` and `forecast` tell what is to come."
                )
            past = history.state_on(connection, document_id, end_of(at))
            shown = ["at", "state", "verdict", "protected_until"]
            output.records(history.PastState, [past], shown, as_json, as_csv)
        elif document_id and coverage:
            _coverage(repository, document_id, since, as_json, as_csv)
        else:
            events = history.events(connection, **vars(wanted))
            if as_json or as_csv:
                output.records(history.EventInfo, events, [], as_json, as_csv)
                return
            headings = ["NO", "WHEN", "WHO", "WHAT", "OUTCOME", "DOCUMENT", "DETAIL"]
            output.table(headings, map(_event_row, events))


def _event_row(event: "EventInfo") -> tuple[object, ...]:
    when, document = instant(event.at), (event.document_id or "-")[:12]
    return event.id, when, event.actor, event.kind, event.outcome, document, event.summary


@app.command()
def forecast(
    by: Annotated[Literal["month", "year"], typer.Option(help="The length of a period.")] = "year",
    years: Annotated[int, typer.Option(metavar="N", min=1, max=200, help="How far ahead.")] = 10,
    price: Annotated[
        float | None,
        typer.Option(metavar="PRICE", min=0, help="Of a token. Default: the TSA's `price`."),
    ] = None,
    policy: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="What if this policy were loaded? Try post-quantum-2035."
        ),
    ] = None,
    distrust: Annotated[
        list[Path] | None,
        typer.Option(metavar="CERT", help="What if this TSA, CA or root fell? May repeat."),
    ] = None,
    as_list: Annotated[
        bool, typer.Option("--list", help="List the documents that --distrust or --policy affects.")
    ] = False,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """Estimate renewals, tokens and cost, by time-stamps and by records. It changes nothing."""
    from preservation.archive.trust.policies import as_policy, policy_source
    from preservation.audit import forecast as forecasting
    from preservation.pki.anchors import read_anchors

    if as_list and not (policy or distrust):
        raise UsageError("--list needs --distrust or --policy, to say what would happen.")
    supposed = as_policy(policy_source(policy)) if policy else None
    options = forecasting.ForecastOptions(years, by, price, supposed, read_anchors(distrust or ()))
    with open_repository() as repository, repository.database.read() as connection:
        now = repository.clock.now()
        if as_list:
            print_documents(
                forecasting.affected_documents(connection, now, options), as_json, as_csv
            )
            return
        answer = forecasting.forecast(connection, repository.settings, now, options)
    by_records = repository.settings.strategy.by_record
    other = "timestamps" if by_records else "records"
    shown = ["period", "renewals", "tokens", "cost", f"tokens_by_{other}", f"cost_by_{other}"]
    output.records(forecasting.ForecastPeriod, answer.periods, shown, as_json, as_csv)
    tell = output.warn if as_json or as_csv else output.say
    tell(
        f'Tokens and cost are for renew_with = "{repository.settings.renew_with}", '
        "with the evidence records' own tokens."
    )
    tell(f"New stamps are taken to last {answer.stamp_life_days:,} days.")
    tell("The ledger's seals add up to one token a day.")
    if policy or distrust:
        affected = counted(answer.affected, "document")
        tell(f"{affected} would be affected; {answer.in_doubt:,} might lose their proof.")


def _coverage(
    repository: "Repository", document_id: str, since: str | None, as_json: bool, as_csv: bool
) -> None:
    from preservation.evidence.signatures.coverage import Span
    from preservation.library.reports import document_report, moment_asked

    now = repository.clock.now()
    if since and parse_time(since) > now:
        raise UsageError("--from is for the past; `show` and `forecast` tell what is to come.")
    found = document_report(repository, document_id, moment_asked(since, now))
    if found.coverage is None:
        raise PreservationError(f"That cannot be told: {as_clause(found.reason)}.")
    if as_json:
        output.emit({"id": document_id}, found.coverage)
        return
    (output.warn if as_csv else output.say)(found.coverage.answer)
    spans = found.coverage.spans
    if as_csv:
        output.records(Span, spans, [], False, as_csv)
        return
    rows = [(s.tsa, "record" if s.in_record else "file", s.start, s.end, s.cause) for s in spans]
    output.table(["TSA", "IN", "START", "END", "CAUSE"], rows)
