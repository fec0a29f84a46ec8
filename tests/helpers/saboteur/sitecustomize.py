"""On PYTHONPATH, this kills a command and its workers at the Nth step that touches the disk."""

import os
import signal
from pathlib import Path


def fatal(function):
    def step(*arguments, **options):
        function(*arguments, **options)
        with Path(os.environ["STEP_FILE"]).open("ab", buffering=0) as steps:
            steps.write(b".")
            if steps.tell() == int(os.environ["FATAL_STEP"]):
                os.killpg(0, signal.SIGKILL)  # the test gave it a session of its own

    return step


os.fsync, os.link = fatal(os.fsync), fatal(os.link)
