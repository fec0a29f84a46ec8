"""People reading the pages of a huge archive, while the daemon renews."""

import json
import random
import sqlite3
import statistics
import subprocess
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from urllib.parse import urlencode

import urllib3

from benchmarks.rig import PROGRAM, rig, scaled
from benchmarks.size import MILLION, multiply
from benchmarks.words import FOLDERS, KINDS, words_of
from preservation.archive.creation import set_sandbox_clock

READERS = 20
PAUSE = 1  # seconds between a reader's pages, on average
SECONDS = 60
BACKLOG = 3000


def serving(folder):
    with rig(folder) as place:
        place.write_signed(1)
        place.run("add", place.files)
        place.renew(1)
        multiply(place.archive / "archive.db")
        place.write_signed(scaled(BACKLOG))
        added = place.run("add", place.files, "--json").output
        ids = [json.loads(line)["id"] for line in added.splitlines()]
        token = place.run("token", "create", "reader").output.strip()
        with _running(place, "serve", "--port", "0") as server:
            url = json.loads(server.stderr.readline())["url"].rstrip("/")
            with _running(place, "run", stderr=subprocess.DEVNULL):
                before = _count_revisions(place)
                times, errors = _read(url, token, ids)
                stamped = _count_revisions(place) - before
    everything = [each for some in times.values() for each in some]
    yield (
        f"{READERS} readers on 1,000,000 documents, while the daemon stamps {stamped:,}",
        f"{len(everything):,} pages, {errors} errors; {_spread(everything)}",
    )
    for kind, some in sorted(times.items()):
        yield f"  {kind}", f"{len(some):,} pages; {_spread(some)}"


def _pages(chance, ids):
    """Each kind of page with its weight, and an address."""
    some = words_of(chance.randrange(1, MILLION))
    person = some.signers.partition(";")[0]
    surname = person.split()[-1]
    none = [chance.randbytes(4).hex(), f"{surname} {surname}", f"{some.reference}7"]
    few = [some.reference, some.name.rpartition("/")[2], person]
    many = [chance.choice(FOLDERS), chance.choice(KINDS), surname[:2], ".pdf"]

    def search(terms):
        return "/documents?" + urlencode({"search": chance.choice(terms)})

    by_tag = urlencode({"tag": chance.choice([*some.tags.strip(",").split(","), "unused"])})
    return {
        "the overview": (15, "/"),
        "a page of the list": (20, f"/documents?offset={50 * chance.randrange(10)}"),
        "the list by state": (15, f"/documents?state={chance.choice(['unproven', 'protected'])}"),
        "a search that finds none": (10, search(none)),
        "a search that finds a few": (5, search(few)),
        "a search that finds very many": (5, search(many)),
        "the list by tag": (3, f"/documents?{by_tag}"),
        "the list by cause": (2, f"/documents?cause={chance.choice(['altered', 'lapsed'])}"),
        "a document": (30, f"/documents/{chance.choice(ids)}"),
        "the ledger": (10, "/ledger"),
    }


def _read(url, token, ids):
    times, errors, ends = defaultdict(list), [], time.monotonic() + scaled(SECONDS)

    def reader(seed):
        chance, client = random.Random(seed), urllib3.PoolManager(retries=False, timeout=120)
        while time.monotonic() < ends:
            time.sleep(chance.uniform(0, 2 * PAUSE))
            pages = _pages(chance, ids)
            [kind] = chance.choices(list(pages), [weight for weight, _ in pages.values()])
            started = time.perf_counter()
            response = client.request(
                "GET", url + pages[kind][1], headers={"Authorization": f"Bearer {token}"}
            )
            times[kind].append(time.perf_counter() - started)
            errors.append(response.status != 200)

    with ThreadPoolExecutor(READERS) as threads:
        list(threads.map(reader, range(READERS)))
    return times, sum(errors)


def _spread(seconds):
    if len(seconds) < 2:  # in a run at a small scale
        return "too few to tell"
    median, slow = statistics.median(seconds), statistics.quantiles(seconds, n=20)[-1]
    return f"half within {1000 * median:.0f} ms, 95% within {1000 * slow:.0f} ms"


def _count_revisions(place):
    with closing(sqlite3.connect(place.archive / "archive.db")) as connection:
        return connection.execute("SELECT count(*) FROM revisions").fetchone()[0]


@contextmanager
def _running(place, *arguments, stderr=subprocess.PIPE):
    set_sandbox_clock(place.archive, place.sandbox.clock)
    command = [PROGRAM, "--archive", place.archive, *arguments]
    with subprocess.Popen(command, stderr=stderr, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()
