"""XML signatures (XMLDSig 1.1; EN 319 132-1): bytes in, facts or bytes out.

Nothing here opens a file or a connection. No DTD is read, no XSLT is run, and a reference is
followed only within its own XML document.

docs/standards.md says why neither signxml nor xmlsec can do this job.
"""

from preservation.formats.xades.comparison import is_augmentation
from preservation.formats.xades.reader import read_signatures
from preservation.formats.xades.upkeep import used_by, with_stamps

__all__ = ["is_augmentation", "read_signatures", "used_by", "with_stamps"]
