"""Reads the evidence records that come with a file."""

from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import EvidenceRecord
from preservation.formats.evidence_records import syntax
from preservation.formats.evidence_records.file_names import RecordFile
from preservation.formats.evidence_records.reader import read_record
from preservation.text import printable


def read_record_file(file: RecordFile, content: Content) -> tuple[bytes, EvidenceRecord]:
    size, name = min(file.size or content.size, content.size), printable(file.path.name)
    try:
        if file.path.exists() and not file.path.is_file():
            raise UnreadableError("It is not a regular file")
        with file.path.open("rb") as opened:
            data = opened.read(syntax.MAX_SIZE + 1)
        return data, read_record(data, lambda each: content.digest(each, [(0, size)]), size)
    except OSError as error:
        raise UnreadableError(
            f"{name} cannot be read ({error.strerror}); check the path."
        ) from None
    except UnreadableError as error:
        raise UnreadableError(f"{name}: {str(error).rstrip('.')}; get a sound copy.") from None
