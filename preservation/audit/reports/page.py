"""A validation report as one HTML file that needs nothing else, and prints well."""

import base64
import hashlib
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from preservation.audit.reports.facts import ValidationReport
from preservation.audit.reports.timeline import timeline
from preservation.text import day, printable


def as_html(report: ValidationReport) -> bytes:
    picture = report.coverage and timeline(report.coverage, report.at)
    page = _environment().get_template("report.html").render(report=report, timeline=picture)
    return page.encode()


@cache
def content_security_policy() -> str:
    """A server that shows the page must send this: under another policy it loses its style."""
    digest = base64.b64encode(hashlib.sha256(_stylesheet().encode()).digest()).decode()
    return f"default-src 'none'; base-uri 'none'; style-src 'sha256-{digest}'; img-src data:"


@cache
def _stylesheet() -> str:
    return files(__package__).joinpath("templates/report.css").read_text(encoding="utf-8")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_as_text,
    )
    environment.filters |= {"day": day, "second": _second, "number": "{:,}".format}
    environment.globals |= {
        "stylesheet": Markup(_stylesheet()),
        "security_policy": content_security_policy(),
    }
    return environment


def _as_text(value: object) -> object:
    """A name must not turn the words around it, as a direction override would."""
    return printable(value) if type(value) is str else value


def _second(moment: datetime) -> str:
    return f"{day(moment)} {moment.astimezone(UTC):%H:%M:%S} UTC"
