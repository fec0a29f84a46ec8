"""Measures what a widget hides of its page, by drawing both with PDFium.

A file can make PDFium hang or crash, so this runs only as the child of `coverage_process.py`.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import groupby
from typing import Any, cast

import pypdfium2
from PIL import Image, ImageChops, ImageFilter
from pypdfium2 import raw

from preservation.basics.content import Content
from preservation.formats.pdf.coverage_process import Coverage, Placement, serve
from preservation.formats.pictures import ContentFile

Box = tuple[int, int, int, int]  # left, top, right and bottom, in pixels

_PIXELS_PER_POINT = 2
_LONGER_SIDE = 2400  # pixels at most
_WHITE, _BLACK = (255, 255, 255, 255), (0, 0, 0, 255)
_LEAST_CONTRAST = 48  # of 255; any less cannot be read
_WIDER_THAN_A_PEN = 5  # pixels
_LARGE_SHARE = 0.25  # of a page
_SURROGATES, _UNKNOWN_LETTER = 0xD800, "\N{REPLACEMENT CHARACTER}"
_WORD = re.compile(r"\S+")


def measure(content: Content, passwords: Sequence[str], widget: Placement) -> Coverage:
    with closing(_open(content, passwords)) as pdf:
        pdf.init_forms()  # or no widget is drawn
        if pdf.formenv is None:
            raise pypdfium2.PdfiumError("PDFium draws no widget of a file without a form.")
        raw.FPDF_RemoveFormFieldHighlight(pdf.formenv)
        with closing(pdf[widget.page]) as page:
            cover = _cover(page, widget)
        if (area := cover.getbbox()) is None:
            return Coverage([], 0)
        with closing(pdf[widget.page]) as page:
            _flatten_without(page, widget.annotation)
        with closing(pdf[widget.page]) as page:
            picture = _draw(page, _WHITE)
            passages = list(_hidden_passages(page, picture, cover, area))
    share = _count(cover) / (cover.width * cover.height)
    is_large = share >= _LARGE_SHARE and _hides_ink(picture, cover, area, least=0)
    return Coverage(passages, share if is_large else 0)


def _open(content: Content, passwords: Sequence[str]) -> Any:
    for password in passwords:
        with suppress(pypdfium2.PdfiumError):
            return pypdfium2.PdfDocument(ContentFile(content), password)
    return pypdfium2.PdfDocument(ContentFile(content))


def _cover(page: Any, widget: Placement) -> Image.Image:
    """A mask of where the widget lets nothing show through. Strokes of a dark pen are left out."""
    with _alone(page, widget.annotation):
        on_white, on_black = _draw(page, _WHITE), _draw(page, _BLACK)
    rectangle = _rectangle(page, widget.annotation, on_white.size)
    if widget.is_filled:
        on_white.paste(0, rectangle)
        on_black.paste(0, rectangle)
    opaque = _darker_than(ImageChops.difference(on_white, on_black), _LEAST_CONTRAST)
    cover = ImageChops.subtract(opaque, _darker_than(on_white, 256 - _LEAST_CONTRAST))
    if area := opaque.getbbox():
        solid = opaque.crop(_padded(area, 1)).filter(ImageFilter.MinFilter(_WIDER_THAN_A_PEN))
        solid = solid.filter(ImageFilter.MaxFilter(_WIDER_THAN_A_PEN))
        cover.paste(255, _padded(area, 1), solid)
    return cover


@contextmanager
def _alone(page: Any, annotation: int) -> Iterator[None]:
    """Only this annotation is drawn, even if it asks to be shown only in print."""
    for index in range(raw.FPDFPage_CountObjects(page)):  # until the page is loaded again
        raw.FPDFPageObj_SetIsActive(raw.FPDFPage_GetObject(page, index), False)
    handles = [raw.FPDFPage_GetAnnot(page, i) for i in range(raw.FPDFPage_GetAnnotCount(page))]
    flags = [raw.FPDFAnnot_GetFlags(handle) for handle in handles]
    for index, handle in enumerate(handles):
        raw.FPDFAnnot_SetFlags(handle, 0 if index == annotation else raw.FPDF_ANNOT_FLAG_HIDDEN)
    yield
    for handle, own_flags in zip(handles, flags, strict=True):
        raw.FPDFAnnot_SetFlags(handle, own_flags)
        raw.FPDFPage_CloseAnnot(handle)


def _flatten_without(page: Any, annotation: int) -> None:
    """The other annotations become part of the page, so that a field's value is found as text."""
    raw.FPDFPage_RemoveAnnot(page, annotation)
    box = page.get_bbox()  # flattening would lose one that is inherited
    page.set_mediabox(*box)
    page.set_cropbox(*box)
    raw.FPDFPage_Flatten(page, raw.FLAT_NORMALDISPLAY)


def _rectangle(page: Any, annotation: int, size: tuple[int, int]) -> Box:
    handle, rectangle = raw.FPDFPage_GetAnnot(page, annotation), raw.FS_RECTF()
    is_found = raw.FPDFAnnot_GetRect(handle, rectangle)
    raw.FPDFPage_CloseAnnot(handle)
    if not is_found:
        raise pypdfium2.PdfiumError("PDFium finds other annotations on this page.")
    return _in_pixels(
        page, size, (rectangle.left, rectangle.bottom, rectangle.right, rectangle.top)
    )


def _hidden_passages(
    page: Any, picture: Image.Image, cover: Image.Image, area: Box
) -> Iterator[str]:
    """Runs of words that each lose a letter or a digit. A line to sign on has neither."""
    with closing(page.get_textpage()) as text_page:
        codes = (raw.FPDFText_GetUnicode(text_page, i) for i in range(text_page.count_chars()))
        text = "".join(chr(code) if 0 < code < _SURROGATES else _UNKNOWN_LETTER for code in codes)

        def is_hidden(index: int) -> bool:
            box = _padded(_in_pixels(page, picture.size, text_page.get_charbox(index)), 1)
            return _overlap(box, area) and _hides_ink(picture, cover, box, least=0.5)

        def loses_a_letter(word: re.Match[str]) -> bool:
            return any(is_hidden(index) for index in range(*word.span()) if _is_letter(text[index]))

        for is_lost, words in groupby(_WORD.finditer(text), key=loses_a_letter):
            if is_lost:
                yield " ".join(word[0] for word in words)


def _is_letter(character: str) -> bool:
    return character.isalnum() or character == _UNKNOWN_LETTER


def _hides_ink(picture: Image.Image, cover: Image.Image, box: Box, least: float) -> bool:
    """Whether the cover lies on more than this share of what can be seen in the box."""
    darkest, lightest = cast("tuple[int, int]", picture.crop(box).getextrema())
    if lightest - darkest < _LEAST_CONTRAST:
        return False
    ink = _darker_than(picture.crop(box), (darkest + lightest) // 2)
    return _count(ImageChops.multiply(ink, cover.crop(box))) > least * _count(ink)


def _draw(page: Any, background: tuple[int, int, int, int]) -> Image.Image:
    scale = min(_PIXELS_PER_POINT, _LONGER_SIDE / max(page.get_size()))
    with closing(page.render(scale, fill_color=background)) as bitmap:
        picture: Image.Image = bitmap.to_pil().convert("L")
    return picture


def _in_pixels(page: Any, size: tuple[int, int], box: Sequence[float]) -> Box:
    """Of a box in the page's own space, which may be rotated."""
    converter = pypdfium2.PdfPosConv(page, (0, 0, *size, 0))
    (x0, y0), (x1, y1) = converter.to_bitmap(*box[:2]), converter.to_bitmap(*box[2:])
    return min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)


def _padded(box: Box, margin: int) -> Box:
    left, top, right, bottom = box
    return left - margin, top - margin, right + margin, bottom + margin


def _overlap(one: Box, other: Box) -> bool:
    return one[0] < other[2] and other[0] < one[2] and one[1] < other[3] and other[1] < one[3]


def _darker_than(picture: Image.Image, level: int) -> Image.Image:
    return picture.point(lambda value: 255 if value < level else 0)


def _count(mask: Image.Image) -> int:
    return mask.histogram()[255]


if __name__ == "__main__":
    serve(measure)
