"""Messages to systemd, as in sd_notify(3)."""

import os
import socket
from contextlib import suppress


def watchdog_interval() -> float:
    """Seconds between two messages, so that one may be lost."""
    return int(os.environ.get("WATCHDOG_USEC") or 60e6) / 3e6


def notify(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if address:
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.settimeout(1)  # a full queue would hold the thread that waits for SIGTERM
            sender.connect("\0" + address[1:] if address[0] == "@" else address)
            sender.send(message.encode())
