"""Parses one PDF object (ISO 32000-1, 7.2 and 7.3).

It reads on through damage, as viewers do, and says what it had to guess. Each viewer guesses in its
own way, so damage in the bytes after a signature never passes.
"""

import binascii
import re
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from typing import Any

from preservation.formats.pdf.syntax.objects import Dictionary, Reference

WHITE = rb"[\0\t\n\f\r ]"
SPACE = rb"(?:%b++|%%[^\r\n]*+)" % WHITE
REGULAR = rb"[^\0\t\n\f\r ()<>\[\]{}/%]"

SOUND_DEPTH = 32  # PDFium loses its place from 64 on
MAX_DEPTH = 200

_TOKEN = re.compile(
    rb"""%(space)b*+(?:
        (?P<name>/%(regular)b*+)
      | (?P<references>\[(?:%(white)b*+\d{1,10}\ \d{1,5}\ R(?!%(regular)b))++%(white)b*+\])
      | (?P<open><<|\[)
      | (?P<close>>>|\])
      | (?P<reference>\+?(?P<number>\d{1,20})%(space)b++\+?(?P<generation>\d{1,20})%(space)b++R)
        (?!%(regular)b)
      | (?P<integer>[+-]?\d{1,40})(?!%(regular)b)
      | (?P<real>[+-]?(?:\d{1,40}\.\d{0,400}|\.\d{1,400}))(?!%(regular)b)
      | (?P<hex><[^>]*+>?)
      | (?P<literal>\()
      | (?P<keyword>%(regular)b++|.|\Z)
    )"""
    % {b"space": SPACE, b"regular": REGULAR, b"white": WHITE},
    re.VERBOSE | re.DOTALL,
)
# Names, whole numbers and references, up to a delimiter that none of them could go on across.
_PLAIN_RUN = re.compile(rb"[ \r\n]*+/[\w \r\n./-]*(?=[<>\[\](/])|[\d R]++(?=\])")
_LONGEST_RUN = 400  # bytes
_PLAIN_REFERENCE = re.compile(rb"\d+ \d+")
_IN_LITERAL = re.compile(rb"\\.|[()]", re.DOTALL)
_ESCAPE = re.compile(rb"\\([0-7]{1,3}|\r\n|.)|\r\n?", re.DOTALL)
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"f": b"\f"}
_ESCAPED |= dict.fromkeys((b"\r\n", b"\r", b"\n"), b"")
_NAME_ESCAPE = re.compile(rb"#([0-9a-fA-F]{2})")
# PDFium takes two of these bytes for white space.
_ODD_IN_NAME = re.compile(rb"[\x80\xff]|#00|#(?![0-9a-fA-F]{2})")
_ENDS_STRING_EARLY = re.compile(rb"\)[\r\n]{1,2}[/>]")  # for PDFBox, even if it is escaped
_NOT_HEX = bytes(set(range(256)) - set(b"0123456789abcdefABCDEF"))
_CONSTANTS = {b"true": True, b"false": False, b"null": None}
_ENDINGS = {b"endobj", b"stream", b"endstream", b"obj", b"startxref", b""}


class Parser:
    def __init__(self, data: bytes, position: int = 0) -> None:
        self.data = data
        self.position = position
        self.damage: str | None = None  # the first that was met
        self.tokens = 0
        self.ran_out = False  # more data might have given another result
        self._odd_until = 0  # the end of a run that must be read token by token

    def value(self) -> Any:
        containers: list[tuple[bytes, list[Any]]] = []
        while True:
            if containers and self.position >= self._odd_until:
                self._take_plain_run(containers[-1][1])
            token = self._next()
            kind = token.lastgroup or ""
            text = token[kind]
            if kind == "open" and len(containers) < MAX_DEPTH:
                containers.append((text, []))
                if len(containers) > SOUND_DEPTH:
                    self._note("it nests too deep")
                continue
            if kind == "keyword" and text in _ENDINGS:
                self.position = token.start()
                self._note("it is not complete")
                value = self._close(*containers.pop()) if containers else None
            elif kind == "close" and containers and len(containers[-1][0]) == len(text):
                value = self._close(*containers.pop())
            else:
                value = self._simple(kind, text, token)
            if not containers:
                return value
            containers[-1][1].append(value)

    def keyword(self) -> bytes:
        token = self._next()
        return token["keyword"] or b""

    def skip_space(self) -> None:
        token = self._next()
        self.position = token.start(token.lastgroup or "")

    def _take_plain_run(self, items: list[Any]) -> None:
        """Most of a file's tokens come in runs that other objects and files have too."""
        run = _PLAIN_RUN.match(self.data, self.position, self.position + _LONGEST_RUN)
        if run is None:
            return
        if values := _plain_values(run[0]):
            items += values
            self.tokens += len(values)
            self.position = run.end()
        else:
            self._odd_until = run.end()

    def _next(self) -> re.Match[bytes]:
        token = _TOKEN.match(self.data, self.position)
        assert token is not None, "anything is some token"
        self.position = token.end()
        self.tokens += 1
        self.ran_out |= self.position == len(self.data)
        return token

    def _simple(self, kind: str, text: bytes, token: re.Match[bytes]) -> Any:
        match kind:
            case "name":
                if name := _sound_name(text):
                    return name
                self._note("a name is misspelt")
                return name_of(text)
            case "reference":
                if b"+" in text:
                    self._note("a reference has a sign")
                return Reference(int(token["number"]), int(token["generation"]))
            case "integer":
                return int(text)
            case "references":
                return list(map(_reference, _PLAIN_REFERENCE.findall(text)))
            case "real":
                return Decimal(text.decode())
            case "hex":
                return self._hex(text)
            case "literal":
                return self._literal()
        if text not in _CONSTANTS:
            self._note("it holds something that is not PDF")
        return _CONSTANTS.get(text)

    def _close(self, opening: bytes, items: list[Any]) -> list[Any] | Dictionary:
        if opening == b"[":
            return items
        entries: Dictionary = {}
        remaining = iter(items)
        for key in remaining:
            if type(key) is str:
                entries[key] = next(remaining, None)
        if 2 * len(entries) != len(items):
            self._note("a dictionary has a key twice, or its keys and values do not pair up")
        return entries

    def _hex(self, text: bytes) -> bytes:
        if text.endswith(b">"):
            with suppress(binascii.Error):  # a signature is long, and nearly always plain
                return binascii.a2b_hex(text[1:-1])
        digits = text.translate(None, _NOT_HEX)
        if len(digits) + 2 != len(text.translate(None, b"\0\t\n\f\r ")):
            self._note("a string is not hexadecimal")
        return bytes.fromhex(digits.decode() + "0" * (len(digits) % 2))

    def _literal(self) -> bytes:
        start, depth = self.position, 1
        for found in _IN_LITERAL.finditer(self.data, start):
            depth += {b"(": 1, b")": -1}.get(found[0], 0)
            if depth == 0:
                self.position = found.end()
                if _ENDS_STRING_EARLY.search(self.data, start, found.start()):
                    self._note("a string seems to end early")
                return _ESCAPE.sub(_unescaped, self.data[start : found.start()])
        self.position, self.ran_out = len(self.data), True
        self._note("a string has no end")
        return b""

    def _note(self, damage: str) -> None:
        self.damage = self.damage or damage


@lru_cache(maxsize=4096)
def _plain_values(run: bytes) -> tuple[Any, ...]:
    """Empty if anything in it is odd. They are all immutable, and so can be shared."""
    parser, values = Parser(run.rstrip()), []
    while parser.position < len(parser.data):
        values.append(parser.value())
        if parser.damage:
            return ()
    return tuple(values)


def name_of(spelling: bytes) -> str:
    return _NAME_ESCAPE.sub(lambda found: bytes.fromhex(found[1].decode()), spelling).decode(
        "latin-1"
    )


@lru_cache(maxsize=4096)
def _sound_name(spelling: bytes) -> str | None:
    return None if _ODD_IN_NAME.search(spelling) else name_of(spelling)


@lru_cache(maxsize=16384)  # each revision lists all earlier fields again
def _reference(spelling: bytes) -> Reference:
    return Reference(*map(int, spelling.split()))


def _unescaped(found: re.Match[bytes]) -> bytes:
    escape = found[1]
    if escape is None:
        return b"\n"
    if escape[:1] in b"01234567":
        return bytes([int(escape, 8) & 0xFF])
    return _ESCAPED.get(escape, escape)
