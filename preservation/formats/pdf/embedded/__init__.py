"""The files inside a PDF: attached PDFs, signed XML, and what only looks like them."""

from typing import TYPE_CHECKING

from preservation.basics.lazy import LazyModule

if TYPE_CHECKING:
    from preservation.formats import xades
else:
    xades = LazyModule("preservation.formats.xades")

__all__ = ["xades"]
