"""One narrow table of the documents' words takes the place of the bitmaps and their triggers."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    if op.get_context().dialect.name == "sqlite":
        for trigger in ("insert", "update", "delete", "block_delete"):
            op.execute(f"DROP TRIGGER IF EXISTS search_after_{trigger}")
    op.drop_table("search_bitmaps")
    op.drop_table("search_blocks")
    op.create_table(
        "search_texts",
        sa.Column("document_id", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("signer", sa.Text()),
        sa.Column("reference", sa.Text()),
        sa.Column("tag", sa.Text()),
        sa.PrimaryKeyConstraint("document_id", name="pk_search_texts"),
        sa.ForeignKeyConstraint(
            ["document_id"], ["documents.id"], "fk_search_texts_document_id", ondelete="CASCADE"
        ),
        sqlite_with_rowid=False,
    )
    op.execute("""
        INSERT INTO search_texts (document_id, name, signer, reference, tag)
        SELECT id, coalesce(folded_names, name), coalesce(folded_signers, signers),
            coalesce(folded_reference, reference), tags
        FROM documents ORDER BY id
    """)
