"""Text on its way in from people's files, and on its way out to people.

It lies outside `basics/` because a released migration imports it by this name.
"""

import codecs
import re
import unicodedata
from datetime import UTC, datetime, timedelta

from preservation.basics.errors import UsageError

# Control characters, line and direction overrides, and the surrogates of undecodable file names.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Spell out every character that a terminal or a database would act on."""
    return _UNPRINTABLE.sub(lambda found: ascii(found.group())[1:-1], text)


def spellings(text: str) -> list[str]:
    """As given, with accents joined to their letters, and with accents apart as macOS has them."""
    forms = unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)
    return list(dict.fromkeys([text, *forms]))


def folded(text: str) -> str:
    """The same for all texts that differ only in case or Unicode form. Accents still count."""
    lower = unicodedata.normalize("NFKD", text).casefold()
    return unicodedata.normalize("NFKC", lower.replace("i\u0307", "i"))  # from the Turkish İ


def searchable(text: str | None) -> str | None:
    """Folded, or None for ASCII, in which a database can ignore case by itself."""
    return None if text is None or text.isascii() else folded(text)


def cut_to_bytes(text: str, most: int) -> str:
    """In UTF-8, and never in the middle of a character."""
    return text.encode()[:most].decode(errors="ignore")


def decode(data: bytes) -> str:
    """Read a saved text file: as its byte-order mark says, else as UTF-8. Never guesses."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif data[1:2] == b"\0":
        text = data.decode("utf-16-le")
    elif data[:1] == b"\0":
        text = data.decode("utf-16-be")
    else:
        text = data.decode("utf-8")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def in_utc(moment: datetime) -> datetime:
    """A time that was written without a zone is taken to be in UTC."""
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def parse_time(written: str) -> datetime:
    try:
        return in_utc(datetime.fromisoformat(written.strip()))
    except (ValueError, OverflowError):
        raise UsageError(
            f'"{written}" is not a date; write 2040-12-31 or 2040-12-31T12:00Z.'
        ) from None


def end_of(written: str) -> datetime:
    """A bare date stands for the whole of that day."""
    is_bare = len(written.strip()) <= len("2040-12-31")
    rest_of_day = timedelta(days=1) - timedelta.resolution
    return parse_time(written) + (rest_of_day if is_bare else timedelta(0))


def day(moment: datetime) -> str:
    return moment.astimezone(UTC).date().isoformat()


def instant(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def when(moment: datetime, now: datetime) -> str:
    """Only a time within a day needs its hour."""
    if moment <= now:
        return "now"
    return instant(moment) if moment - now <= timedelta(days=1) else day(moment)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def as_clause(sentence: str) -> str:
    """A sentence made fit to stand inside another."""
    start = (
        sentence[:2].lower() if sentence[1:2].islower() or sentence[1:2] == " " else sentence[:2]
    )
    return (start + sentence[2:]).rstrip(".")
