"""Names, references, signers and tags for a large archive, as varied as an office's."""

import random
from typing import NamedTuple

from preservation.text import searchable

FOLDERS = ("accounts", "board", "human-resources", "legal", "purchasing", "sales", "Zürich-branch")
KINDS = (
    "Contract",
    "Invoice",
    "Deed",
    "Minutes",
    "Order",
    "Tender",
    "Lease",
    "Kündigung",
    "Permit",
)
_GIVEN_NAMES = (
    "Anna Bernd Chiara David Élodie Femke Giorgos Hana Iñigo Jan Katarzyna Luca Marta Niamh Oskar "
    "Pedro Quentin Rūta Søren Tomáš Ulla Viktor Wiebke Xavier Yusuf Zoë"
)
_SYLLABLES = (
    "al an bach ber bro ca chen da del dor el fer fi gar gon han hof ja jo ka ko kra la lin lo ma "
    "mann mar mei mü na ner no ol pa pe ra ri ro sa sch sen ski son sta ta ter to va vić wa ze"
)
_COMPANY_FORMS = ("GmbH", "Ltd", "S.A.", "B.V.", "s.r.o.")
_TAGS = ("paid", "original", "confidential", "scanned", "tax", "audit", "expired")


class Words(NamedTuple):
    """Columns of `documents`."""

    name: str
    reference: str
    signers: str
    tags: str
    folded_names: str | None
    folded_reference: str | None
    folded_signers: str | None


def words_of(number):
    """Always the same for a number, so that a reader can search for what some document has."""
    chance = random.Random(number)

    def surname():
        return "".join(chance.choices(_SYLLABLES.split(), k=chance.randint(2, 3))).capitalize()

    year, kind = chance.randint(2005, 2026), chance.choice(KINDS)
    party = f"{surname()} {chance.choice(_COMPANY_FORMS)}"
    name = f"{chance.choice(FOLDERS)}/{year}/{kind} {party} {chance.randbytes(4).hex()}.pdf"
    reference = f"{kind[:2].upper()}-{year}-{chance.randrange(10**6):06}"
    people = chance.choices(_GIVEN_NAMES.split(), k=chance.randint(1, 2))
    signers = "; ".join(f"{each} {surname()}" for each in people)
    tags = f",{chance.choice(_TAGS)},project-{chance.randrange(2000)},"
    return Words(name, reference, signers, tags, *map(searchable, (name, reference, signers)))
