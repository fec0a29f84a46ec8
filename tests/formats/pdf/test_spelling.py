"""How a file is spelt before it is signed changes neither its verdicts nor that it can be stamped."""

import random
import re
import struct

import pytest

from preservation.basics.content import Content
from preservation.evidence.findings import Indication
from preservation.evidence.signatures.changes import check_changes
from preservation.formats.pdf.reader import read_document
from preservation.formats.pdf.stamping import draft_revision
from preservation.formats.readback import read_back
from tests.helpers.raw_pdf import (
    AMOUNT,
    CATALOG,
    CONTENT,
    CONTRACT,
    COVER,
    FONT,
    INFO,
    LAST_PAGE,
    PAGE_TEXT,
    PAGES,
    SPARE,
    SQUARE,
    font,
    object_stream,
    sealed,
    stream,
    written,
)

SIGNATURE = 99
# The contract, and things that only look like references. @3 is whichever number object 3 gets.
DOCUMENT = CONTRACT | {
    CATALOG: CONTRACT[CATALOG][:-2] + b"/Own [20 0 R 21 0 R 22 0 R] >>",
    20: stream(b"1 0 R %", b"/N @3"),
    21: b"<< /N @1 /Font @2 /Order [/N 3 0 R /DR 2 0 R] >>",
    22: b"<< /Style (1 0 0 RG /N @3 0 R @5 % /AP @7 0 R) >>",
}
LATER = {
    "passed": [{INFO: b"<< /Title (Another) >>"}, {PAGES: CONTRACT[PAGES][:-2] + b"/Acme (1) >>"}],
    "warned": [
        {SQUARE: CONTRACT[SQUARE].replace(b"1 1 0", b"0 0 0")},
        {16: COVER},
        {AMOUNT: CONTRACT[AMOUNT].replace(b"(100)", b"(900)")},
    ],
    Indication.FORMAT_FAILURE: [
        {CONTENT: stream(PAGE_TEXT.replace(b"100", b"900"))},
        {FONT: font(b"Symbol")},
        {15: COVER},
        {17: COVER},
        {LAST_PAGE: CONTRACT[LAST_PAGE][:-2] + b"/Rotate 90 >>"},
    ],
}
GAPS = [b" ", b"\n", b"\r\n", b"\t ", b"\0", b"\f", b"%\n", b" % /N 3 0 R (\r", b"%4 0 R\n"]
TOKEN = re.compile(rb"\([^)]*\)|<<|>>|[\[\]]|/?[^\s()<>\[\]/]+")


class Spelling:
    """One way to write any objects: their numbers, the gaps between tokens, and where each lies."""

    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        pool = range(1, chance.choice([len(DOCUMENT) + 1, 60]))
        self.numbers = dict(zip(DOCUMENT, chance.sample(pool, len(DOCUMENT)), strict=True))
        self.info = b"/Info %d 0 R" % self.numbers[INFO]
        self.gaps = chance.sample(GAPS, chance.randint(1, 3))
        self.packing = chance.choice([0, 0.5, 1])

    def renumbered(self, body):
        body = re.sub(rb"@(\d+)", lambda found: b"%d" % self.numbers[int(found[1])], body)
        head, keyword, data = body.partition(b"\nstream\n")
        tokens = TOKEN.findall(head)
        for index, token in enumerate(tokens):
            if token == b"R":
                tokens[index - 2] = b"%d" % self.numbers.get(int(tokens[index - 2]), SIGNATURE)
        return tokens, keyword + data

    def spelt(self, body):
        tokens, data = self.renumbered(body)
        spelt = tokens[0]
        for token in tokens[1:]:
            may_touch = token[:1] in b"/([]" and self.chance.random() < 0.3
            spelt += (b"" if may_touch else self.chance.choice(self.gaps)) + token
        return spelt + data

    def document(self):
        pdf, rows, members = b"%PDF-1.7\n", {0: (0, 0, 0)}, {}
        holder, table = max(self.numbers.values()) + 1, max(self.numbers.values()) + 2
        for number in self.chance.sample(list(DOCUMENT), len(DOCUMENT)):
            body, own = self.spelt(DOCUMENT[number]), self.numbers[number]
            if b"endstream" not in body and self.chance.random() < self.packing:
                rows[own], members[own] = (2, holder, len(members)), body
            else:
                rows[own], pdf = (1, len(pdf), 0), pdf + b"%d 0 obj\n%b\nendobj\n" % (own, body)
        rows[holder] = 1, len(pdf), 0
        pdf += b"%d 0 obj\n%b\nendobj\n" % (holder, object_stream(members))
        rows[table] = 1, len(pdf), 0
        data = b"".join(struct.pack(">BIB", *rows.get(n, (0, 0, 0))) for n in range(table + 1))
        entries = b"/Type /XRef /W [1 4 1] /Size %d /Root %d 0 R %b" % (
            table + 1,
            self.numbers[CATALOG],
            self.info,
        )
        section = b"%d 0 obj\n%b\nendobj\n" % (table, stream(data, entries))
        return pdf + section + b"startxref\n%d\n%%%%EOF\n" % len(pdf)

    def updated(self, pdf, objects, write=written):
        spelt = {self.numbers[number]: self.spelt(body) for number, body in objects.items()}
        return write(objects=spelt, before=pdf, trailer=self.info, root=self.numbers[CATALOG])

    def signed(self, pdf, notary):
        def write(objects, before, **options):
            return sealed(
                before, objects, notary.cms, SIGNATURE, b"/ETSI.CAdES.detached", **options
            )

        return self.updated(pdf, {SPARE: CONTRACT[SPARE][:-2] + b"/V %d 0 R >>" % SIGNATURE}, write)


def stamped_twice(pdf, notary):
    """Raises if the worker would refuse to store either revision."""
    document = read_document(Content.of(pdf))
    for _ in range(2):
        draft = draft_revision(document.revision, [], 8000)
        update = draft.complete(notary.token(pdf + draft.head + draft.tail))
        document, pdf = read_back(document, update), pdf + update
    return pdf


def outcome_of(pdf):
    """Of the changes after the first signature. Its certificate has no part in this."""
    evidence = read_document(Content.of(pdf)).evidence
    first = evidence.signatures[0]
    assert first.signed.intact and first.signed.fault is None
    check = check_changes(first, [each for each in evidence.changes if each.end > first.end])
    return check.fault.indication if check.fault else "warned" if check.warnings else "passed"


@pytest.mark.parametrize("seed", range(25))
def test_any_spelling(notary, seed):
    spelling = Spelling(seed)
    unsigned = spelling.document()
    assert len(notary.inspect(stamped_twice(unsigned, notary)).signatures) == 2

    pdf = spelling.signed(unsigned, notary)
    assert outcome_of(stamped_twice(pdf, notary)) == "passed"
    for outcome, changes in LATER.items():
        for objects in changes:
            assert outcome_of(spelling.updated(pdf, objects)) == outcome, objects
