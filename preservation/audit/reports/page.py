"""A validation report as one HTML file that needs nothing else, and prints well."""

from datetime import UTC, datetime
from functools import cache

from jinja2 import Environment

from preservation.audit.reports.facts import ValidationReport
from preservation.audit.reports.timeline import timeline
from preservation.audit.templating import asset, environment_of, hash_source
from preservation.text import day, printable

_STYLE = asset(__package__, "report.css")
# A server that shows the page must send this: under another policy it loses its style.
SECURITY_POLICY = (
    f"default-src 'none'; base-uri 'none'; style-src {hash_source(_STYLE)}; img-src data:"
)


def as_html(report: ValidationReport) -> bytes:
    picture = report.coverage and timeline(report.coverage, report.at)
    page = _environment().get_template("report.html").render(report=report, timeline=picture)
    return page.encode()


@cache
def _environment() -> Environment:
    environment = environment_of(__package__, _STYLE, SECURITY_POLICY)
    environment.finalize = _as_text
    environment.filters |= {"day": day, "second": _second}
    return environment


def _as_text(value: object) -> object:
    """A name must not turn the words around it, as a direction override would."""
    return printable(value) if type(value) is str else value


def _second(moment: datetime) -> str:
    return f"{day(moment)} {moment.astimezone(UTC):%H:%M:%S} UTC"
