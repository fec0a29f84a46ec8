"""python3 dev.py bench [NAME ...]. It prints the rows of docs/performance.md."""

import compileall
import sys
import tempfile
from pathlib import Path

import preservation
from benchmarks import cluster, offices, reading, records, serving, size, soak, speed

BENCHMARKS = [
    speed.renewal,
    speed.intake,
    offices.office_renewal,
    offices.office_intake,
    cluster.cluster,
    speed.large_crl,
    speed.ageing,
    size.large_file,
    size.large_file_on_s3,
    size.million,
    records.million_records,
    records.daily_trees,
    size.start_up,
    reading.many_revisions,
    reading.many_chains,
    reading.inflation,
    serving.serving,
    soak.kills,
    soak.full_disk,
    soak.restarts,
]

if __name__ == "__main__":
    by_name = {each.__name__: each for each in BENCHMARKS}
    if not set(sys.argv[1:]) <= set(by_name):
        sys.exit(f"The benchmarks are: {', '.join(by_name)}.")
    # As installing does, and has done for pyHanko. A checkout may have no bytecode.
    compileall.compile_dir(Path(preservation.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or by_name:
            for work, result in by_name[name](Path(folder, name)):
                print(f"| {work} | {result} |", flush=True)
