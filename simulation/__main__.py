"""python3 dev.py simulate [--seed N] [--lives N]"""

import argparse
import secrets
import sys
import time

from preservation.worker.processes import calm_collector
from simulation.lives import Life, shortest


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "dev.py simulate", description="Live seeded lives of an archive, and check its promises."
    )
    parser.add_argument("--seed", type=int, help="of the first life; the next ones count up")
    parser.add_argument("--lives", type=int, help="default: 1 with --seed, and 20 without")
    parser.add_argument("--trace", action="store_true", help="print each step, command and pass")
    parser.add_argument(
        "--keep-going", action="store_true", help="name each failure, and shorten none"
    )
    options = parser.parse_args(arguments)
    first = secrets.randbelow(10**9) if options.seed is None else options.seed
    lives = options.lives or (20 if options.seed is None else 1)
    calm_collector()
    failures = 0
    for seed in range(first, first + lives):
        life, started = Life.of(seed), time.monotonic()
        print(f"Seed {seed}: ", end="\n" if options.trace else "", flush=True)
        broken = life.live(print) if options.trace else life.live()
        print(f"{broken or 'all promises kept.'} ({time.monotonic() - started:.1f} s)", flush=True)
        failures += broken is not None
        if broken and not options.keep_going:
            print("Looking for its shortest steps.", flush=True)
            life, broken = shortest(life, broken)
            if options.trace:
                life.live(print)
            print(f"\n{life}\n{broken}\n\nReplay it with: python3 dev.py simulate --seed {seed}")
            return 1
    print(f"{lives - failures} of {lives} lives kept all promises.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
