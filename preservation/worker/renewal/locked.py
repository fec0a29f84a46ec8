"""By when a document that has never been opened needs its password."""

from datetime import datetime

from preservation.content import Content
from preservation.evidence.plan import make_plan
from preservation.evidence.signatures.walk import judge
from preservation.formats.pdf.locked import visible_evidence
from preservation.worker.bench import Bench


def unlock_by(bench: Bench, content: Content) -> datetime | None:
    """It may be too early, since the file's own validation data cannot be seen."""
    now = bench.clock.now()
    judgement = judge(visible_evidence(content), bench.rules, now, bench.at_hand)
    deadline = make_plan(judgement, {}, bench.strategy).deadline
    return deadline.at if deadline else None
