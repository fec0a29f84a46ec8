"""What the files of each format are called, and how their revisions follow one another."""

from dataclasses import dataclass

from preservation.basics.content import Content


@dataclass(frozen=True)
class FileType:
    suffix: str
    media_type: str
    appends: bool  # an update is added to the file's end; otherwise it is the whole new file
    end_marker: bytes = b""  # of each revision, if updates are appended

    def updated(self, content: Content, update: bytes) -> Content:
        return content.extended(update) if self.appends else Content.of(update)


PDF = FileType(".pdf", "application/pdf", appends=True, end_marker=b"%%EOF")
XML = FileType(".xml", "application/xml", appends=False)
FILE_TYPES = (PDF, XML)
