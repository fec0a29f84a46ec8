"""For the tests of the to-do list."""

import hashlib

from preservation.archive.status.summary import status
from preservation.archive.status.todo import REFUSED, todo_item, todo_list
from preservation.evidence.terms import Cause, ProblemKind, State
from preservation.sandbox.samples import signed_pdf


def fingerprint(identity):
    return hashlib.sha256(identity.der).hexdigest()


def stranger_to(sandbox):
    """A provider whose root the office does not trust."""
    stranger = sandbox.provider("stranger")
    for root in sandbox.anchors.glob("stranger-*"):
        root.unlink()
    return stranger


def altered_pdf(sandbox, title):
    pdf = signed_pdf(sandbox, "B-T", title)
    assert b"/Helvetica" in pdf
    return pdf.replace(b"/Helvetica", b"/Helvetico", 1)


def todo(office):
    """By cause, in the order shown. The page of one cause works out its item alone."""
    with office.repository() as repository, repository.database.read() as connection:
        now = repository.clock.now()
        items = {each.cause: each for each in todo_list(connection, status(connection, now))}
        for cause in {*items, *Cause, *ProblemKind, State.LAPSED} - {REFUSED}:
            assert todo_item(connection, cause, now) == items.get(cause), cause
    return {each["cause"]: each for each in office.json("status")[0]["todo"]}


def listed(office, *filters):
    return {each["id"] for each in office.json("list", *filters)}
