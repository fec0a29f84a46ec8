"""What the files of each format are called, and how their revisions follow one another."""

from dataclasses import dataclass

from preservation.basics.content import Content, Piece


@dataclass(frozen=True)
class FileType:
    suffix: str
    media_type: str
    appends: bool  # an update is added to the file's end; otherwise it is the whole new file
    takes_timestamps: bool  # without document time-stamps, evidence records alone renew it
    has_pages: bool = False  # that can be drawn
    end_marker: bytes = b""  # of each revision, if updates are appended


PDF = FileType(
    ".pdf",
    "application/pdf",
    appends=True,
    takes_timestamps=True,
    has_pages=True,
    end_marker=b"%%EOF",
)
XML = FileType(".xml", "application/xml", appends=False, takes_timestamps=False)
FILE_TYPES = (PDF, XML)


class TypedContent(Content):
    """A document's bytes, with the type that intake has fixed and the stored parts' suffix tells."""

    def __init__(self, content: Content, file_type: FileType) -> None:
        super().__init__(content.pieces)
        self._hashed = content._hashed
        self.file_type = file_type

    def prefix(self, end: int) -> "TypedContent":
        return TypedContent(super().prefix(end), self.file_type)

    def updated(self, update: Piece) -> "TypedContent":
        """With the next part, which is neither read nor checked."""
        content = self.extended(update) if self.file_type.appends else Content([update])
        return TypedContent(content, self.file_type)
