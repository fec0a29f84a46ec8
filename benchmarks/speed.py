"""Documents a second, beside pyHanko's."""

import sys
from datetime import timedelta

from benchmarks.bouncy_castle import bouncy_castle_rig
from benchmarks.rig import YEAR, rig, scaled, timed
from preservation.text import counted

COUNT = scaled(1000)
PEER_COUNT = scaled(100)


def peer(place, job, source, count=PEER_COUNT):
    """Its rate leaves out its start-up, which ours includes."""
    files = place.copy(source, job, count)
    arguments = job, files, place.provider.tsa_url, place.sandbox.anchors
    return float(timed(sys.executable, "-m", "benchmarks.peers", *arguments).output)


def intake_rate(place, count):
    adding = place.run("add", place.files).seconds
    return count / (adding + count / place.renew(count))


def renewal(folder):
    with bouncy_castle_rig(folder, start=-5.5 * YEAR) as place:
        place.write_signed(COUNT)
        place.run("add", place.files)
        place.renew(COUNT)
        place.run("export", "--all", "--output", folder / "current")
        idle = place.median(lambda: place.run("run", "--once").seconds)
        place.go_to_the_present()

        ours = place.median(lambda: place.renew(COUNT))
        stock, tuned = (peer(place, job, folder / "current") for job in ("stock", "tuned"))
        yield f"Renewing {COUNT:,} due documents", f"{ours:.0f} a second"
        yield (
            "  pyHanko's stock loop",
            f"{stock:.1f} a second; we are {ours / stock:.1f} times that",
        )
        net = COUNT / (COUNT / ours - idle)
        yield "  without our start-up", f"{net:.0f} a second, or {net / stock:.1f} times that"
        yield "  the loop, tuned", f"{tuned:.1f} a second; we are {ours / tuned:.1f} times that"

        place.provider.delay_tokens(timedelta(milliseconds=200))
        slow = place.median(lambda: place.renew(COUNT))
        yield (
            "The same with a TSA that takes 200 ms",
            f"{slow:.0f} a second; {slow / ours:.0%} of the above",
        )


def intake(folder):
    with bouncy_castle_rig(folder, start=-timedelta(hours=1)) as place:
        place.write_signed(COUNT)
        place.go_to_the_present()
        ours = place.median(lambda: intake_rate(place, COUNT))
        theirs = peer(place, "to_lta", place.files)
        yield f"{COUNT:,} B-T files to B-LTA, `add` and `run`", f"{ours:.0f} a second"
        yield "  pyHanko", f"{theirs:.1f} a second; we are {ours / theirs:.1f} times that"


def large_crl(folder):
    count = scaled(200)
    with rig(folder, start=-timedelta(hours=2)) as place:
        place.write_signed(count, ocsp_url=None)
        place.go_to_the_present()
        behaviour = place.provider.behaviour
        behaviour.crl_filler, behaviour.publishes_every = 100_000, timedelta(hours=1)
        size = len(place.provider.crl(place.provider.ca))
        place.run("add", place.files)
        rate = place.renew(count)
        yield (
            f"{count} documents under a CRL of 100,000 entries ({size / 1e6:.1f} MB)",
            f"{counted(place.provider.requests['crl'], 'download')}; {rate:.0f} a second",
        )


def ageing(folder):
    count = scaled(300)
    with rig(folder) as place:
        place.write_signed(count)
        place.run("add", place.files)
        place.renew(count)
        idle = place.median(lambda: place.run("run", "--once").seconds)
        seconds = []
        for number in range(1, 21):
            place.sandbox.advance(5.5 * YEAR)
            if number in (1, 20):
                seconds.append(count / place.median(lambda: place.renew(count)))
            place.renew(count)
        first, last = seconds
        yield (
            f"The 20th renewal of {count} documents",
            f"{last:.1f} s; {last / first:.1f} times the first",
        )
        yield (
            "  with start-up left out",
            f"{(last - idle) / count * 1000:.1f} ms each; {(last - idle) / (first - idle):.1f} times",
        )
