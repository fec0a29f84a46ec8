"""What is called what in the store. Scripts rely on this, so it never changes."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from preservation.formats.file_types import FILE_TYPES, FileType

README = "README.txt"
README_TEXT = """\
This is the store of an archive of signed PDFs and XML files, kept by `preservation`.
You do not need that program to get a document back.

Each document has a folder, documents/<first two characters of its id>/<id>/.
The id is the SHA-256 of the file as it was received.

    0000.pdf       the file as it was received
    0000.json      its name, and when it was received; 0001.json and so on are later edits
    0001.update    the bytes that the first renewal appended; then 0002.update, and so on

To get the current document, with all its time-stamps, go into its folder and run:

    cat 0000.pdf *.update > /somewhere/else/document.pdf

If there is no .update file, 0000.pdf is the current document. Stop after any part to get
that revision.

A signed XML file has 0000.xml, 0001.xml and so on instead. Each is a whole file, so do not join
them: 0000.xml is the file as it was received, and the highest number is the current document.

To find a document by name:

    grep -r --include='*.json' -l 'its name' documents

The other folders hold what it takes to judge the documents, and the record of their keeping:

    trust/certificates/   every certificate that has been a trust anchor, named by its SHA-256
    trust/sets/           which were anchors since when; the highest number is in force. One with
                          "settings" serves every purpose, any other only its "purposes":
                          signers, timestamps, or ocsp (to sign OCSP responses for any CA)
    trusted-lists/        the EU's trusted lists, if they are used
    revocations/          what CAs have said of revoked certificates, in case they stop saying it
    evidence-records/     hash trees over the documents, each under a time-stamp (see below)
    policies/             until when each algorithm is relied on (ETSI TS 119 322)
    ledger/               everything that happened, each stretch under an RFC 3161 time-stamp
    validation-data/      what shows that the tokens of trees and ledger were valid: certificates,
                          CRLs and OCSP responses, each stored once and named by its SHA-256
    forks/                the ledger of any other history that this archive has had, as when a
                          backup was restored. Each folder in it is laid out like this one
    deleted/              which documents were deleted, and why
    damaged/              bytes that a repair replaced, or that were given up after a loss

To read an anchor: openssl x509 -inform DER -noout -text -in trust/certificates/NAME.der

A file in revocations/ is named by the SHA-256 of the revoked certificate, and then by its own. It
holds a CRL or an OCSP response and the certificates that verify it, as DER, one after another.
One that ends a hold is kept too. A document may look sound although a file here says that its
signer or its time-stamp authority was revoked, so give these to whoever validates it.

Evidence records (RFC 4998) prove the documents a second time, or in place of their own stamps.
`preservation export --evidence-record` puts one together from the files in evidence-records/.
Each is text, and is made of these lines:

    one line of JSON      "hash" names the tree's hash, "leaves" counts them, and "token" is the
                          RFC 3161 token over the root, in base64. "covered" lists the next lines
                          (older trees call that "covers").
    the covered tokens    earlier tokens that this tree covers, each with its validation data.
                          Join a line's words: each is base64, or @NAME for the bytes of the file
                          validation-data/NAME.der.
    the leaves            what the leaf is for, what it follows, and the leaf in hex
    the other nodes       level by level, up to the root. Each is the hash of the two below it,
                          the smaller first. A node that is left over moves up as it is.
    the last line         the SHA-256 of all before it

A leaf that is for a SHA-256 belongs to the revision with that hash, so `grep` finds it. If it
follows nothing, it is the revision's hash. If it follows TREE.LEAF.HEAD (that leaf's record, as
far as the tree HEAD renewed it) or an imported record, it is a hash-tree renewal (RFC 4998, 5.2).
A leaf that is for a tree's number is a time-stamp renewal of that tree's records, and follows
the tree that renewed them last. A file in a document's folder that ends in .ers is a record that
came with the document. Its name starts with the number of bytes that it proves.

Never change or remove anything here. `preservation rebuild` makes the database again from it.
"""

DOCUMENTS = "documents"
POLICIES = "policies"
JOURNAL = "journal"
DAMAGED = "damaged"  # bytes that a repair replaced
DELETED = "deleted"  # tombstones
LEDGER = "ledger"
TRUST = "trust"
TRUSTED_LISTS = "trusted-lists"
TREES = "evidence-records"
REVOCATIONS = "revocations"
VALIDATION_DATA = "validation-data"  # of the tokens that trees and seals cover
FORKS = "forks"  # the numbered files of other histories of this archive
# All that is kept beside documents.
RECORDS = (
    POLICIES,
    DELETED,
    LEDGER,
    TRUST,
    TRUSTED_LISTS,
    TREES,
    REVOCATIONS,
    VALIDATION_DATA,
    FORKS,
)

_LABEL = re.compile(r"(\d{4})\.json")
_PART = re.compile(r"(\d{4})\.\w+")
_TREE = re.compile(r"(\d{6}|[1-9]\d{6,17})\.tree")
_IMPORTED = re.compile(r"(\d{1,12})-([0-9a-f]{64})\.ers")
_REVOCATION = re.compile(
    rf"{REVOCATIONS}/(authorities|signers)/([0-9a-f]{{64}})-([0-9a-f]{{64}})\.der"
)


def is_id(name: str) -> bool:
    return re.fullmatch(r"[0-9a-f]{64}", name) is not None


def folder_of(document_id: str) -> str:
    return f"{DOCUMENTS}/{document_id[:2]}/{document_id}"


def part_name(number: int, file_type: FileType) -> str:
    suffix = ".update" if number and file_type.appends else file_type.suffix
    return f"{number:04}{suffix}"


def part_key(document_id: str, number: int, file_type: FileType) -> str:
    return f"{folder_of(document_id)}/{part_name(number, file_type)}"


def part_number(name: str, file_type: FileType) -> int | None:
    found = _PART.fullmatch(name)
    return int(found[1]) if found and name == part_name(int(found[1]), file_type) else None


def part_numbers(names: Iterable[str], file_type: FileType) -> list[int]:
    return [number for name in names if (number := part_number(name, file_type)) is not None]


def file_type_in(names: Collection[str]) -> FileType:
    """Of the document that has these files. The original decides, or else the later parts do."""
    for file_type in FILE_TYPES:
        if part_name(0, file_type) in names:
            return file_type
    return max(FILE_TYPES, key=lambda file_type: len(part_numbers(names, file_type)))


def part_count(names: Collection[str]) -> int:
    """How many parts a folder with these files must have."""
    return max(part_numbers(names, file_type_in(names)), default=-1) + 1


def label_name(version: int) -> str:
    return f"{version:04}.json"


def label_key(document_id: str, version: int) -> str:
    return f"{folder_of(document_id)}/{label_name(version)}"


def label_version(name: str) -> int | None:
    found = _LABEL.fullmatch(name)
    return int(found[1]) if found else None


def newest_label_version(names: Iterable[str]) -> int:
    return max((label_version(name) or 0 for name in names), default=0)


def tree_key(number: int) -> str:
    return f"{TREES}/{number:06}.tree"


def tree_number(name: str) -> int | None:
    found = _TREE.fullmatch(name)
    return int(found[1]) if found else None


def data_key(sha256: str) -> str:
    return f"{VALIDATION_DATA}/{sha256}.der"


def imported_name(size: int, sha256: str) -> str:
    """Of an evidence record with this hash, which proves so many bytes of its document."""
    return f"{size}-{sha256}.ers"


def imported_record(name: str) -> tuple[int, str] | None:
    found = _IMPORTED.fullmatch(name)
    return (int(found[1]), found[2]) if found else None


class RevocationFile(NamedTuple):
    is_of_signer: bool  # or else of a TSA, a CA or a responder
    certificate: str  # the fingerprint of the one that is revoked
    sha256: str  # of the file

    @property
    def key(self) -> str:
        folder = "signers" if self.is_of_signer else "authorities"
        return f"{REVOCATIONS}/{folder}/{self.certificate}-{self.sha256}.der"


def revocation_file(key: str) -> RevocationFile | None:
    found = _REVOCATION.fullmatch(key)
    return RevocationFile(found[1] == "signers", found[2], found[3]) if found else None


def revocations_of_authority(certificate: str) -> str:
    """A pattern for messages, where the file's own hash is not known."""
    return RevocationFile(False, certificate, "*").key


def policy_key(version: int) -> str:
    return f"{POLICIES}/{version:04}"
