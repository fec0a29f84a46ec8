"""Where worker processes come from.

Forking a process that has threads is unsafe, and starting afresh costs a second of imports. So a
fork server does those imports once. This module is light, so that a command can start the server
before its own imports, and have both done side by side.
"""

import multiprocessing
import multiprocessing.forkserver

CONTEXT = multiprocessing.get_context("forkserver")

_PRELOAD = ["preservation.worker.intake", "preservation.worker.pool"]
CONTEXT.set_forkserver_preload(_PRELOAD)


def warm_up(*also: str) -> None:
    CONTEXT.set_forkserver_preload([*_PRELOAD, *also])
    multiprocessing.forkserver.ensure_running()
