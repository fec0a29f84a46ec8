"""The daemon's log: readable on a terminal, one JSON object a line anywhere else."""

import logging
import sys
from typing import Any

from preservation.cli import output
from preservation.text import printable


def configure(level: int = logging.INFO) -> None:
    import structlog
    from structlog import contextvars, dev, processors

    def annotate(_logger: Any, _method: str, event: Any) -> Any:
        if output.marks.sandbox:
            event["sandbox"] = True
        return {k: printable(v) if isinstance(v, str) else v for k, v in event.items()}

    rendering: list[Any] = [processors.format_exc_info, processors.JSONRenderer()]
    if sys.stderr.isatty():
        # The default formatter shows local variables, which may be secrets.
        rendering = [dev.ConsoleRenderer(exception_formatter=dev.plain_traceback)]
    structlog.configure(
        processors=[
            contextvars.merge_contextvars,  # the job and the document
            processors.add_log_level,
            processors.TimeStamper(fmt="iso"),
            annotate,
            *rendering,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.PrintLoggerFactory(sys.stderr),
    )
