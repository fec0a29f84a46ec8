"""`inspect`: judges files that need not be in any archive."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.basics.errors import PreservationError, UsageError
from preservation.cli import output
from preservation.cli.auditing.reports import Force, ReportFormat, refuse_other_file, write_report
from preservation.cli.common import AsJson, archive_option, exit_unless, open_repository
from preservation.text import instant, parse_time

if TYPE_CHECKING:
    from preservation.evidence.signatures.report import RecordReport, Report, SignatureReport

app = typer.Typer()

_INTACT = {True: "intact", False: "not intact", None: "not checkable"}


@app.command()
def inspect(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="PDF or XML files.", readable=False)
    ],
    trust: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="Trust anchors, in place of the archive's. May repeat."),
    ] = None,
    at: Annotated[str | None, typer.Option(metavar="DATE", help="Judge as of this time.")] = None,
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Another algorithm policy.")
    ] = None,
    passwords_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Passwords to try, one a line.")
    ] = None,
    evidence_record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Judge the file with this RFC 4998 record.")
    ] = None,
    report_path: Annotated[
        Path | None,
        typer.Option("--report", metavar="FILE", help="Also write a validation report here."),
    ] = None,
    form: ReportFormat = "html",
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Judge files offline. A verdict that does not pass is a result, not an error."""
    from preservation.archive.export.revisions import refuse_inside_archive
    from preservation.archive.settings_file import FILE_NAME
    from preservation.library.inspection import Inspector

    if evidence_record and len(files) > 1:
        raise UsageError("--evidence-record is for a single file.")
    if report_path:
        _check_report_path(report_path, [*files, *filter(None, [evidence_record])], force)
        if len(files) > 1:
            raise UsageError("--report is for a single file.")
    elif form != "html":
        raise UsageError("--format is that of the report; name its file with --report.")
    with ExitStack() as stack:
        has_archive = (archive_option.folder / FILE_NAME).exists()
        repository = stack.enter_context(open_repository()) if has_archive else None
        if repository and report_path:
            refuse_inside_archive(repository, report_path)
        moment = parse_time(at) if at else None
        inspector = Inspector.of(repository, trust or (), moment, policy, passwords_file)
    output.mark(sandbox=inspector.trusts_sandbox)
    if inspector.trusts_no_one:
        output.warn("There are no trust anchors, so nothing can pass; name some with --trust.")

    ok, validation = True, None
    for file in files:
        try:
            if report_path:
                from preservation.library.reports import inspected

                report, validation = inspected(inspector, file, evidence_record)
            else:
                report = inspector.inspect(file, evidence_record)
        except PreservationError as error:
            ok = False
            output.warn(f"{file}: {error}")
            if as_json:
                failure = {"file": str(file), "error": str(error), "reason": str(error)}
                output.emit(failure, verdict="indeterminate", protected_until=None, signatures=[])
            continue
        if as_json:
            output.emit({"file": str(file)}, report, at=inspector.at)
        else:
            _print_file(file, report)
    if report_path and validation:
        write_report(validation, form, report_path)
        (output.warn if as_json else output.say)(f"Wrote {report_path}.")
    exit_unless(ok)


def _check_report_path(path: Path, judged: list[Path], force: bool) -> None:
    if path.exists() and any(each.exists() and path.samefile(each) for each in judged):
        raise UsageError(f"{path} is to be judged; give --report the name of a file to write.")
    refuse_other_file(path, force)


def print_report(report: "Report") -> None:
    for number, signature in enumerate(report.signatures, 1):
        _print_signature(number, signature)
    if report.evidence_record:
        _print_record(report.evidence_record)
    for rights in report.usage_rights:
        state = _INTACT[rights.intact]
        output.say(f"Usage-rights signature by {rights.signer or 'an unknown signer'}: {state}.")
    told = [warning for signature in report.signatures for warning in signature.warnings]
    for warning in report.warnings:
        if not warning.endswith(tuple(told)):
            output.say(f"Warning: {warning}", "yellow")
    for note in report.notes:
        output.say(f"Note: {note}")


def _print_file(file: Path, report: "Report") -> None:
    output.say(str(file), "bold")
    output.facts(
        {
            "Verdict": report.verdict + (output.WARNED if report.warnings else ""),
            "Reason": report.reason,
            "Protected until": report.protected_until,
            "Protected by": report.protected_by,
            "Because": report.limited_by,
        }
    )
    print_report(report)
    output.say()


def _print_record(record: "RecordReport") -> None:
    output.say()
    output.say(f"Evidence record for {record.size:,} bytes: {_INTACT[record.intact]}", "bold")
    rows = [(s.chain, s.hash, s.time, s.tsa, s.verdict, s.reason) for s in record.stamps]
    output.table(["CHAIN", "HASH", "TIME", "TSA", "VERDICT", "REASON"], rows)


def _print_signature(number: int, signature: "SignatureReport") -> None:
    kind = {"document_timestamp": "Document time-stamp", "xades": "XAdES signature"}.get(
        signature.kind, "Certification signature" if signature.certifies else "Signature"
    )
    output.say()
    output.say(f"{number}. {kind} by {signature.signer or 'an unknown signer'}", "bold")
    is_stamp = signature.kind == "document_timestamp"
    level = f"{signature.level or 'none'}. {' '.join(signature.why_not_higher)}".strip(". ")
    output.facts(
        {
            "In": signature.field if signature.kind == "xades" else signature.attachment,
            "Verdict": signature.verdict,
            "Indication": signature.sub_indication,
            "Reason": signature.reason,
            "Level": None if is_stamp else level,
            "Time" if is_stamp else "Claimed time": signature.time and instant(signature.time),
            "Qualified": {True: "yes", False: "no", None: None}[signature.qualified],
            "Algorithm": signature.algorithm,
            "Since then": None if is_stamp else "; ".join(signature.changes),
            "Warning": " ".join(signature.warnings),
        },
        indent="   ",
    )
