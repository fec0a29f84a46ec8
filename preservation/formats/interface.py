"""What a format must do, so that its files can be kept. The worker knows no more of one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from preservation.basics.content import Content
from preservation.evidence.model import Evidence, ValidationItem
from preservation.evidence.signatures.assessments import Stamp
from preservation.evidence.signatures.judgement import Judgement
from preservation.formats.file_types import FileType


class Stampable(Protocol):
    def imprint(self, name: str) -> bytes:
        """The hash that a token must be over."""


class RevisionDraft(Stampable, Protocol):
    def complete(self, token: bytes) -> bytes:
        """The bytes to append to the document."""


class InnerTimestamper(Protocol):
    """Gets time-stamps that go inside a signature. `name` tells one such place from all others."""

    def kept_data(self, name: str) -> Sequence[ValidationItem] | None:
        """What lies under a token that was bought for it, and could not be used at once."""

    def stamp(
        self, name: str, draft: Stampable, data: Sequence[ValidationItem]
    ) -> tuple[bytes, Stamp] | None:
        """The token with its check. None if the revision must do without it."""


class SignedFile(Protocol):
    """A file that has been read."""

    @property
    def content(self) -> Content: ...

    @property
    def evidence(self) -> Evidence: ...

    @property
    def file_type(self) -> FileType: ...

    def extended(self, update: bytes) -> "SignedFile":
        """With one more revision. Raises UnreadableError if the update cannot be one."""

    def prepare_revision(
        self, judgement: Judgement, timestamper: InnerTimestamper
    ) -> Callable[[int], RevisionDraft]:
        """Drafts one with the judgement's validation data, and room for a token of so many bytes."""

    def data_revision(self, judgement: Judgement, timestamper: InnerTimestamper | None) -> bytes:
        """An update with the judgement's validation data, and no document time-stamp.

        Without a `timestamper` it costs no token. Raises UnreadableError if the file takes no data.
        """


@dataclass(frozen=True)
class Format:
    recognises: Callable[[Content], bool]
    require: Callable[[Content], None]  # raises what can be told against a file without reading it
    read: Callable[[Content, Sequence[str]], SignedFile]  # with these passwords
    reopen: Callable[[Content, Evidence, Sequence[str]], SignedFile]  # its evidence is known
    visible_evidence: Callable[[Content], Evidence]  # without its password
    file_type: FileType
