"""Decodes streams (ISO 32000-1, 7.4) within a budget.

qpdf does all but plain Flate. It cannot be told to stop, so each size is worked out beforehand.
"""

import re
import zlib
from collections.abc import Callable, Sequence
from itertools import chain, repeat

import pikepdf

from preservation.basics.errors import UnreadableError
from preservation.formats.pdf.syntax.budget import Budget
from preservation.formats.pdf.syntax.objects import Dictionary

FLATE = "/FlateDecode"

_ABBREVIATIONS = {
    "/Fl": FLATE,
    "/LZW": "/LZWDecode",
    "/A85": "/ASCII85Decode",
    "/AHx": "/ASCIIHexDecode",
    "/RL": "/RunLengthDecode",
}
_PARAMETERS = ("/Predictor", "/Colors", "/BitsPerComponent", "/Columns", "/EarlyChange")
_WELL_FORMED = {
    "/ASCIIHexDecode": re.compile(rb"(?:[0-9A-Fa-f]{2})*+>"),
    # A group that starts with more than "s8W-!" does not fit four bytes.
    "/ASCII85Decode": re.compile(
        rb"(?:z|(?!s8W-[\"-u]|s8W[.-u]|s8[X-u]|s[9-u]|[tu])(?:[!-u]{5}|[!-u]{2,4}(?=~)))*+~>"
    ),
}
_END_OF_RUNS = 128
_MOST_FILTERS = 8
_COPIES_IN_QPDF = 2
_LONGEST_ROW = 8 << 20

pikepdf.settings.set_qpdf_limits(png_max_memory=_LONGEST_ROW, tiff_max_memory=_LONGEST_ROW)


class DecodeError(UnreadableError):
    def __init__(self) -> None:
        super().__init__("A stream in it cannot be decoded; get a sound copy.")


def filters_of(entries: Dictionary) -> list[tuple[str, Dictionary]]:
    """Each filter of a stream with its parameters. References must have been resolved."""
    names, parameters = (entries.get(key, []) for key in ("/Filter", "/DecodeParms"))
    names = names if isinstance(names, list) else [names]
    parameters = parameters if isinstance(parameters, list) else [parameters]
    return [
        (str(name), given if isinstance(given, dict) else {})
        for name, given in zip(names, chain(parameters, repeat(None)), strict=False)
    ]


def decode(
    data: bytes, filters: Sequence[tuple[str, Dictionary]], budget: Budget, *, exactly: bool
) -> bytes:
    """`exactly` refuses what viewers may each decode in their own way, such as data with no end."""
    if len(filters) > _MOST_FILTERS:
        raise DecodeError
    if not filters:
        budget.spend(len(data))  # many streams may lie in the same bytes
    for written, parameters in filters:
        name = _ABBREVIATIONS.get(written, written)
        if exactly and (parameters or not _is_unambiguous(written, data)):
            raise DecodeError
        if name == FLATE and parameters.get("/Predictor", 1) == 1:
            data = _inflate(data, budget, exactly=exactly)
        elif name == FLATE:
            stored = zlib.compress(_inflate(data, budget, exactly=exactly), 0)
            budget.spend(_COPIES_IN_QPDF * len(stored))
            data = _by_qpdf(stored, name, parameters)
        elif name in _SIZES:
            budget.spend(_COPIES_IN_QPDF * _SIZES[name](data, parameters, budget.left))
            data = _by_qpdf(data, name, parameters)
        else:
            raise DecodeError
    return data


def inflated_head(data: bytes, size: int) -> bytes:
    try:
        return zlib.decompressobj().decompress(data, size)
    except zlib.error:
        return b""


def _is_unambiguous(name: str, data: bytes) -> bool:
    if name in _WELL_FORMED:
        return _WELL_FORMED[name].fullmatch(data.translate(None, b" \t\r\n")) is not None
    if name == "/RunLengthDecode":
        position = 0
        while position < len(data) and data[position] != _END_OF_RUNS:
            position += data[position] + 2 if data[position] < _END_OF_RUNS else 2
        return data[position:].rstrip(b"\r\n") == bytes([_END_OF_RUNS])
    return name == FLATE


def _inflate(data: bytes, budget: Budget, *, exactly: bool) -> bytes:
    # Without its two-byte header, zlib does not look at the checksum either.
    inflater = zlib.decompressobj() if exactly else zlib.decompressobj(-zlib.MAX_WBITS)
    pending, chunks = data if exactly else data[2:], []
    try:
        while not inflater.eof and (chunk := inflater.decompress(pending, 4 << 20)):
            budget.spend(len(chunk))
            chunks.append(chunk)
            pending = inflater.unconsumed_tail
    except zlib.error:
        raise DecodeError from None
    if exactly and data and not inflater.eof:
        raise DecodeError
    return b"".join(chunks)


def _by_qpdf(data: bytes, name: str, parameters: Dictionary) -> bytes:
    known = {key: parameters[key] for key in _PARAMETERS if key in parameters}
    if not all(type(each) is int and 0 <= each < 1 << 31 for each in known.values()):
        raise DecodeError
    with pikepdf.new() as scratch:
        stream = scratch.make_stream(data, Filter=pikepdf.Name(name))
        if known:
            stream.DecodeParms = pikepdf.Dictionary(known)
        try:
            return stream.read_bytes(pikepdf.StreamDecodeLevel.specialized)
        except (pikepdf.PikepdfError, RuntimeError, ValueError):
            raise DecodeError from None


def _lzw_size(data: bytes, parameters: Dictionary, enough: int) -> int:
    """Follows the lengths of the table's entries, without their bytes."""
    clear, end, early = 256, 257, int(parameters.get("/EarlyChange", 1) != 0)
    lengths, previous, total = [1] * 258, 0, 0
    bits = held = 0
    for byte in data:
        bits, held = (bits << 8 | byte) & 0xFFFFFF, held + 8
        width = min(12, (len(lengths) + early).bit_length())
        if held < width:
            continue
        held -= width
        code = bits >> held & (1 << width) - 1
        if code == end or total > enough:
            break
        if code == clear:
            lengths, previous = lengths[:258], 0
            continue
        if previous and len(lengths) < 4096:
            lengths.append(previous + 1)
        if code >= len(lengths):
            raise DecodeError
        previous = lengths[code]
        total += previous
    return total


def _run_length_size(data: bytes, _parameters: Dictionary, enough: int) -> int:
    position = total = 0
    while position < len(data) and total <= enough:
        length = data[position]
        total += length + 1 if length < 128 else 257 - length
        position += length + 2 if length < 128 else 1 + (length > 128)
    return total


_SIZES: dict[str, Callable[[bytes, Dictionary, int], int]] = {
    "/LZWDecode": _lzw_size,
    "/RunLengthDecode": _run_length_size,
    "/ASCII85Decode": lambda data, *_: len(data) + 3 * data.count(b"z"),
    "/ASCIIHexDecode": lambda data, *_: len(data),
}
