"""What each kind of document needs next, and which proof protects it meanwhile."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import pytest

from preservation.archive.settings import Settings
from preservation.archive.trust.policies import default_policy
from preservation.basics.clock import Clock
from preservation.basics.content import Content
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.check import Rules
from preservation.evidence.decision import AppendStamp, Progress, TokenRefusal, Validation, decide
from preservation.evidence.plan import Purpose
from preservation.evidence.signatures.walk import judge
from preservation.formats.evidence_records.reader import read_record
from preservation.formats.registry import read_file
from preservation.pki.anchors import read_anchors
from preservation.sandbox.samples import signed_pdf
from preservation.sandbox.world import Sandbox
from tests.conftest import START
from tests.helpers.office import DAY, YEAR
from tests.helpers.records import foreign_record

pytestmark = pytest.mark.quick

STAMPS = Settings().strategy
RECORDS = replace(STAMPS, renew_with="evidence-records")
TWO = replace(STAMPS, two_providers=True)

# The files' own TSA ends after six years, and that of their records after nine.
NEW, DUE, LATE, LAPSED = DAY, 5 * YEAR + 100 * DAY, 6 * YEAR - 10 * DAY, 7 * YEAR

AT_FIRST = Progress()
ASKED = Progress(is_requested=True)
STOOD_IN = Progress(was_protected_by_record=True)
STAMPED = Progress(made=(Purpose.FIRST_STAMP,))
STAMPED_TWICE = Progress(made=(Purpose.FIRST_STAMP, Purpose.SECOND_TSA))
OUTAGE = Progress(refusal=TokenRefusal())
RATE_LIMIT = Progress(refusal=TokenRefusal(is_rate_limited=True))
NO_BUDGET = Progress(refusal=TokenRefusal(is_budget_spent=True))
ASKED_IN_VAIN = replace(NO_BUDGET, is_requested=True)

OWN, RECORD = "document-timestamp", "evidence-record"


@dataclass
class Pdf:
    alone: Validation
    with_records: Validation
    has_records: bool
    takes_timestamps = appends = is_original = passes_offline = True


@pytest.fixture(scope="module")
def judged(tmp_path_factory):
    """Gives a function from a file's name and its age to what `decide` asks about it."""
    with Sandbox(tmp_path_factory.mktemp("decision"), Clock(START - datetime.now(UTC))) as sandbox:
        lasting = sandbox.provider("lasting")
        lasting.roll_over(9 * YEAR)
        files = {level: signed_pdf(sandbox, level, "deed") for level in ("B-LT", "B-LTA")}
        files["altered"] = files["B-LT"].replace(b"%PDF-1.", b"%PDF-2.", 1)
        records = {name: foreign_record(lasting, data) for name, data in files.items()}
        rules = Rules(Trust(read_anchors([sandbox.anchors])), default_policy())

    def judged(name, age):
        file, _, has_record = name.partition(" + ")
        content = Content.of(files[file])
        alone = read_file(content, []).evidence
        record = read_record(records[file], content.imprint, content.size)
        both = replace(alone, records=(record,) if has_record else ())
        validations = (
            Validation(judge(evidence, rules, START + age, offline=True), {}, [])
            for evidence in (alone, both)
        )
        return Pdf(*validations, has_records=bool(has_record))

    return judged


@pytest.mark.parametrize(
    ("file", "age", "strategy", "progress", "stamp", "protected_by"),
    [
        ("B-LT", NEW, STAMPS, AT_FIRST, Purpose.FIRST_STAMP, None),
        ("B-LTA", NEW, STAMPS, AT_FIRST, None, OWN),
        ("B-LTA + record", NEW, STAMPS, AT_FIRST, None, OWN),
        ("B-LTA + record", DUE, STAMPS, AT_FIRST, Purpose.RENEWAL, OWN),
        # A record proves that altered bytes existed, and no more.
        ("altered + record", NEW, STAMPS, AT_FIRST, Purpose.FIRST_STAMP, None),
        # The settings choose records.
        ("B-LTA + record", DUE, RECORDS, AT_FIRST, None, RECORD),
        ("B-LTA + record", NEW, RECORDS, ASKED, Purpose.REQUEST, OWN),
        ("B-LTA + record", NEW, RECORDS, replace(STAMPED, is_requested=True), None, RECORD),
        # The file has lost its own proof.
        ("B-LTA", LAPSED, STAMPS, AT_FIRST, Purpose.REPLACEMENT, None),
        ("B-LTA + record", LAPSED, STAMPS, AT_FIRST, None, RECORD),
        ("B-LTA + record", LAPSED, STAMPS, ASKED, Purpose.REPLACEMENT, RECORD),
        # No token can be had.
        ("B-LTA + record", DUE, STAMPS, OUTAGE, None, OWN),
        ("B-LTA + record", DUE, STAMPS, RATE_LIMIT, None, OWN),
        ("B-LTA + record", DUE, STAMPS, NO_BUDGET, None, RECORD),
        ("B-LTA + record", DUE, STAMPS, ASKED_IN_VAIN, None, OWN),
        ("B-LTA + record", LATE, STAMPS, OUTAGE, None, RECORD),
        ("B-LTA + record", LATE, STAMPS, RATE_LIMIT, None, RECORD),
        ("B-LTA", LATE, STAMPS, OUTAGE, None, OWN),
        # Tokens can be had again.
        ("B-LTA + record", DUE, STAMPS, STOOD_IN, Purpose.RENEWAL, RECORD),
        ("B-LTA + record", NEW, STAMPS, STOOD_IN, None, OWN),
        # One attempt buys no more than one token from each provider.
        ("B-LTA", DUE, STAMPS, STAMPED, None, OWN),
        ("B-LTA", NEW, TWO, STAMPED, Purpose.SECOND_TSA, OWN),
        ("B-LTA", NEW, TWO, STAMPED_TWICE, None, OWN),
        ("B-LTA + record", NEW, TWO, NO_BUDGET, None, OWN),
    ],
)
def test_the_stamp_and_the_proof(judged, file, age, strategy, progress, stamp, protected_by):
    decision = decide(judged(file, age), strategy, progress)
    action = decision.action
    assert (action.purpose if isinstance(action, AppendStamp) else None) == stamp
    assert decision.judgement.protected_by == protected_by
    assert decision.needs_record == (protected_by == RECORD and not strategy.by_record)


@pytest.mark.parametrize(
    ("age", "progress", "is_excused"),
    [
        (DUE, NO_BUDGET, True),
        (DUE, RATE_LIMIT, False),
        (DUE, ASKED_IN_VAIN, False),
        (LATE, RATE_LIMIT, True),
        (LATE, OUTAGE, False),
    ],
)
def test_only_a_limit_for_which_the_records_stand_in_is_no_fault(judged, age, progress, is_excused):
    decision = decide(judged("B-LTA + record", age), STAMPS, progress)
    assert decision.excuses_refusal == is_excused
    assert decision.next_look <= START + age + DAY
