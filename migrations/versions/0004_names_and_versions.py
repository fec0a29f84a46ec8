"""A document's other names, its versions, and its words in the form in which they are searched."""

import sqlalchemy as sa
from alembic import op

from preservation.text import searchable

revision = "0004"
down_revision = "0003"

_INTEGER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_SEARCHED = {"name": "folded_names", "reference": "folded_reference", "signers": "folded_signers"}


def upgrade() -> None:
    for name in ("other_names", *_SEARCHED.values(), "previous_version"):
        op.add_column("documents", sa.Column(name, sa.Text(), nullable=True))
    for name in ("proper_end", "flawed_at"):
        op.add_column("documents", sa.Column(name, _INTEGER, nullable=True))
    op.create_index("ix_documents_previous_version", "documents", ["previous_version"])
    op.create_table(
        "other_names",
        sa.Column("document_id", sa.Text(), nullable=False),
        sa.Column("number", _INTEGER, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("document_id", "number", name="pk_other_names"),
    )
    op.create_index("ix_other_names_name", "other_names", ["name"])
    op.create_table(
        "prefixes",
        sa.Column("document_id", sa.Text(), nullable=False),
        sa.Column("size", _INTEGER, nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("document_id", "size", name="pk_prefixes"),
    )
    op.create_index("ix_prefixes_sha256", "prefixes", ["sha256"])
    with op.batch_alter_table("exports") as exports:
        exports.add_column(sa.Column("name_number", _INTEGER, nullable=False, server_default="0"))
        exports.add_column(
            sa.Column("gave_way", sa.Boolean(), nullable=False, server_default=sa.false())
        )
        exports.drop_constraint("pk_exports", type_="primary")
        exports.create_primary_key("pk_exports", ["document_id", "folder", "name_number"])
    _fold_words()
    op.create_index(
        "ix_documents_name_id_folded_names",
        "documents",
        ["name", "id", "folded_names"],
        postgresql_where=sa.text("false"),
    )


def _fold_words() -> None:
    connection, last = op.get_bind(), ""
    page = sa.text(
        f"SELECT id, {', '.join(_SEARCHED)} FROM documents WHERE id > :last ORDER BY id LIMIT 5000"
    )
    assignments = ", ".join(f"{folded} = :{column}" for column, folded in _SEARCHED.items())
    change = sa.text(f"UPDATE documents SET {assignments} WHERE id = :id")
    while rows := connection.execute(page, {"last": last}).all():
        changes = [
            dict(zip(("id", *_SEARCHED), (row.id, *folded), strict=True))
            for row in rows
            if any(folded := [searchable(each) for each in row[1:]])
        ]
        if changes:
            connection.execute(change, changes)
        last = rows[-1].id
