"""Pictures of a PDF's pages, by PDFium. They are for people; no verdict depends on one.

PDFium is not thread-safe, and a file can make it hang. Call this in a worker process.
"""

import io
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import pypdfium2
from PIL import Image, ImageChops, ImageDraw

from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError

_LONGER_SIDE = 1000  # pixels
_MOST_COMPARED = 200
_MOST_SHOWN = 5
_FRAME_COLOUR, _FRAME_MARGIN = "#d0021b", 12


@dataclass(frozen=True)
class PagePair:
    """Two PNG files, with a frame round what differs. A page that is absent has none."""

    number: int
    before: bytes | None
    after: bytes | None


@dataclass(frozen=True)
class Comparison:
    pages_before: int
    pages_after: int
    compared: int  # from the first on
    differing: list[PagePair]


def first_page(content: Content) -> bytes:
    with _opened(content) as pdf:
        return _png(_draw(pdf, 0))


def compare(before: Content, after: Content) -> Comparison:
    """It stops after the first few pages that differ."""
    differing: list[PagePair] = []
    with _opened(before) as old, _opened(after) as new:
        compared, most = 0, min(max(len(old), len(new)), _MOST_COMPARED)
        while compared < most and len(differing) < _MOST_SHOWN:
            pair = [_draw(pdf, compared) if compared < len(pdf) else None for pdf in (old, new)]
            compared += 1
            if _mark_difference(*pair):
                differing.append(
                    PagePair(compared, *(_png(each) if each else None for each in pair))
                )
        return Comparison(len(old), len(new), compared, differing)


def _mark_difference(before: Image.Image | None, after: Image.Image | None) -> bool:
    """Returns whether there is one."""
    if before is None or after is None or before.size != after.size:
        return True
    box = ImageChops.difference(before, after).getbbox()
    if box is None:
        return False
    left, top, right, bottom = box
    frame = (
        max(left - _FRAME_MARGIN, 0),
        max(top - _FRAME_MARGIN, 0),
        min(right + _FRAME_MARGIN, after.width - 1),
        min(bottom + _FRAME_MARGIN, after.height - 1),
    )
    for picture in (before, after):
        ImageDraw.Draw(picture).rectangle(frame, outline=_FRAME_COLOUR, width=3)
    return True


@contextmanager
def _opened(content: Content) -> Iterator[Any]:
    try:
        with closing(pypdfium2.PdfDocument(ContentFile(content))) as pdf:
            pdf.init_forms()  # or the values of fields are not drawn
            yield pdf
    except pypdfium2.PdfiumError as error:
        needs_password = error.err_code == pypdfium2.raw.FPDF_ERR_PASSWORD
        cause = "It needs a password" if needs_password else "PDFium cannot draw it"
        raise UnreadableError(f"{cause}; open it in a PDF viewer.") from None


def _draw(pdf: Any, index: int) -> Image.Image:
    with closing(pdf[index]) as page:
        bitmap = page.render(scale=_LONGER_SIDE / max(page.get_size()))
        picture: Image.Image = bitmap.to_pil().convert("RGB")
    return picture


def _png(picture: Image.Image) -> bytes:
    file = io.BytesIO()
    picture.save(file, "PNG")
    return file.getvalue()


class ContentFile(io.RawIOBase):
    """PDFium reads only what it draws, so a large file never lies in memory."""

    def __init__(self, content: Content) -> None:
        self._content, self._position = content, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        starts = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._content.size}
        self._position = starts[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._content.read(self._position, self._position + len(buffer))
        memoryview(buffer).cast("B")[: len(data)] = data
        self._position += len(data)
        return len(data)
