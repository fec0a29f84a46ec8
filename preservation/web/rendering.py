"""Turns templates into pages, with the one stylesheet and the one script that a page may have."""

import base64
import re
import textwrap
from collections.abc import Iterator
from functools import cache
from typing import Any

from fastapi.responses import HTMLResponse
from jinja2 import Environment
from markupsafe import Markup, escape

from preservation import text
from preservation.archive.repository import Repository
from preservation.audit.reports import page as report_pages
from preservation.audit.reports.facts import ValidationReport
from preservation.audit.templating import asset, environment_of, hash_source
from preservation.evidence.terms import Protection, State

_STYLE, _SCRIPT = asset(__package__, "style.css"), asset(__package__, "script.js")
# No style or script but ours, and nothing from elsewhere.
SECURITY_POLICY = (
    f"default-src 'none'; base-uri 'none'; style-src {hash_source(_STYLE)}; "
    f"script-src {hash_source(_SCRIPT)}; img-src 'self' data:; connect-src 'self'; form-action 'self'"
)

MEANINGS = {
    State.BLOCKED: "Cannot be stamped until a person acts",
    State.LAPSED: "Its time-stamp ran out or was revoked",
    State.UNPROVEN: "Kept stamped, but a signature does not pass",
    State.PENDING: "Evidence is still being gathered",
    State.DUE: "Sound, and about to be renewed",
    State.PROTECTED: "Sound until its next renewal",
}
_PROTECTIONS = {
    Protection.DOCUMENT_TIMESTAMP: "its own time-stamps",
    Protection.EVIDENCE_RECORD: "its evidence record",
}


def page(
    repository: Repository, template: str, status_code: int = 200, **values: Any
) -> HTMLResponse:
    return HTMLResponse("".join(render(repository, template, **values)), status_code)


def report_page(report: ValidationReport) -> HTMLResponse:
    """It has a style of its own, and so a policy of its own."""
    headers = {"Content-Security-Policy": report_pages.SECURITY_POLICY}
    return HTMLResponse(report_pages.as_html(report), headers=headers)


def render(
    repository: Repository, template: str, *, live: bool = True, **values: Any
) -> Iterator[str]:
    """`live` pages have links, forms and the script; reports have none."""
    shared = {
        "live": live,
        "sandbox": repository.config.is_sandbox,
        "now": repository.clock.now(),
        "user": None,
        "notices": [],
    }
    return _environment().get_template(template).generate(shared | values)


def compile_templates() -> None:
    for name in _environment().list_templates(["html"]):
        _environment().get_template(name)


@cache
def _environment() -> Environment:
    environment = environment_of(__package__, _STYLE, SECURITY_POLICY)
    environment.filters |= {
        "day": lambda moment: text.day(moment) if moment else "-",
        "minute": lambda moment: moment.strftime("%Y-%m-%d %H:%M UTC") if moment else "-",
        "counted": text.counted,
        "with_code": _with_code,
        "in_fours": lambda digits: " ".join(textwrap.wrap(digits.upper(), 4)),
        "png_url": lambda png: f"data:image/png;base64,{base64.b64encode(png).decode()}",
    }
    environment.globals |= {"script": _SCRIPT, "meanings": MEANINGS, "protections": _PROTECTIONS}
    return environment


def _with_code(sentence: str) -> Markup:
    """Messages put commands and settings in backticks."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(sentence))))
