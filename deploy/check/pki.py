"""A sandbox TSA and CA on loopback. Writes its anchors, signed PDFs and `url` to the folder given."""

import signal
import sys
from pathlib import Path

from preservation.sandbox.samples import signed_pdf
from preservation.sandbox.world import Sandbox

folder = Path(sys.argv[1])
with Sandbox(folder) as sandbox:
    for number in range(1, 10):
        (folder / f"{number}.pdf").write_bytes(signed_pdf(sandbox, "B-T", str(number)))
    (folder / "url").write_text(sandbox.provider().tsa_url)
    signal.pause()
