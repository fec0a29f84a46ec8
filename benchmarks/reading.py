"""How the cost of reading a file grows with its revisions, and what small hostile files take."""

import subprocess
import sys
import time
import timeit

from benchmarks.rig import PROGRAM, rig
from preservation import inspect
from preservation.basics.content import Content
from preservation.formats.evidence_records import syntax
from preservation.formats.pdf.reader import read_document
from preservation.formats.pdf.stamping import draft_revision
from preservation.pki.tsa.client import time_stamp_query
from preservation.sandbox.samples import sign
from preservation.x509.revocation import read_crl
from tests.helpers import bombs
from tests.helpers.raw_pdf import CONTRACT, LAST_PAGE, PAGES, contract
from tests.helpers.records import rehashed_record

_USAGE_OF_CHILD = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stderr=subprocess.STDOUT);"
    "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
    "print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
)


def many_revisions(folder):
    with rig(folder) as place:
        for pages in (2, 2000):
            seconds = {}
            for count, pdf in _stamped(place, _with_pages(pages), counts=(50, 500)):
                file = place.files / "stamped.pdf"
                file.write_bytes(pdf)
                seconds[count] = _time_to_inspect(place, file)
            yield (
                f"Reading and judging {pages:,} pages under 50 and 500 stamps",
                f"{seconds[50]:.2f} s and {seconds[500]:.2f} s; {seconds[500] / seconds[50]:.1f} times",
            )


def inflation(folder):
    folder.mkdir()
    for bomb in (*bombs.IN_ATTACHMENTS, *bombs.IN_THE_FILE_ITSELF, bombs.members_of_a_crl):
        file = folder / "bomb.pdf"
        size = file.write_bytes(bomb())
        _, megabytes, _ = _inspected(file)
        yield (
            f"Inspecting {bomb.__name__.replace('_', ' ')}, {size // 1000} KB",
            f"{megabytes:.0f} MB",
        )


def many_chains(folder):
    with rig(folder) as place:
        provider, file, record = place.provider, place.files / "data", place.files / "data.ers"
        file.write_bytes(b"Pay 100")
        entry = place.sandbox.clock.now(), ""
        provider.revoked.update(dict.fromkeys(range(1 << 120, (1 << 120) + 2500), entry))
        sound = rehashed_record(provider, b"Pay 100", 100, [read_crl(provider.crl(provider.ca))])
        chains = syntax.parse(sound).chains
        for repeats, expected in ((1, '"intact": true'), (5, "the limit")):
            size = record.write_bytes(syntax.encode(chains * repeats))
            seconds, megabytes, output = _inspected(file, "--evidence-record", record, "--json")
            assert expected in output, output
            yield (
                f"Inspecting an evidence record of {100 * repeats} chains, {size / 1e6:.0f} MB",
                f"{seconds:.1f} s, {megabytes:.0f} MB",
            )


def _inspected(*arguments):
    """The command's processor time, its most memory in MB, and what it printed."""
    command = sys.executable, "-c", _USAGE_OF_CHILD, PROGRAM, "inspect", *arguments
    *output, usage = subprocess.check_output(command, text=True).splitlines()
    seconds, kilobytes = map(float, usage.split())
    return seconds, kilobytes / 1024, "\n".join(output)


def _with_pages(count):
    more = dict.fromkeys(range(100, 98 + count), CONTRACT[LAST_PAGE])
    kids = b"".join(b" %d 0 R" % each for each in more)
    tree = CONTRACT[PAGES].replace(b"] /Count 2", b"%b] /Count %d" % (kids, count))
    return contract({PAGES: tree} | more)


def _stamped(place, pdf, counts):
    """The signed file, each time that it has one of these numbers of our own revisions."""
    pdf = sign(pdf, place.provider.issue("Ann"))
    document = read_document(Content.of(pdf))
    for number in range(1, max(counts) + 1):
        draft = draft_revision(document.revision, [], 4000)
        query = time_stamp_query("sha512", draft.imprint("sha512"), number)
        update = draft.complete(place.provider.token(query))
        document, pdf = document.extended(update), pdf + update
        if number in counts:
            yield number, pdf


def _time_to_inspect(place, file):
    def once():
        assert inspect(file, trust=[place.sandbox.anchors]).signatures[-1].verdict == "passed"

    return min(timeit.repeat(once, number=1, repeat=3, timer=time.process_time))
