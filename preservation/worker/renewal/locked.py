"""By when a document that has never been opened needs its password."""

from datetime import datetime

from preservation.content import Content
from preservation.evidence.plan import make_plan
from preservation.evidence.signatures.walk import judge
from preservation.formats.pdf.locked import visible_evidence
from preservation.worker.services import Services


def unlock_by(services: Services, content: Content) -> datetime | None:
    """It may be too early, since the file's own validation data cannot be seen."""
    now = services.clock.now()
    judgement = judge(visible_evidence(content), services.rules, now, services.known_data)
    deadline = make_plan(judgement, {}, services.strategy).deadline
    return deadline.at if deadline else None
