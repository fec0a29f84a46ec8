"""The search index. It starts empty, and the next pass fills it."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_INTEGER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_SEARCHED = (
    "name",
    "folded_names",
    "reference",
    "folded_reference",
    "signers",
    "folded_signers",
    "tags",
)


def upgrade() -> None:
    op.create_table(
        "search_blocks",
        sa.Column("number", _INTEGER, nullable=False, autoincrement=False),
        sa.Column("next_row", _INTEGER, nullable=False),
        sa.Column("next_id", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("number", name="pk_search_blocks"),
    )
    op.create_table(
        "search_bitmaps",
        sa.Column("block", _INTEGER, nullable=False),
        sa.Column("bucket", _INTEGER, nullable=False),
        sa.Column("bits", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("block", "bucket", name="pk_search_bitmaps"),
    )
    if op.get_context().dialect.name == "sqlite":
        _create_triggers()


def _create_triggers() -> None:
    """Whoever changes a document's words drops its block. Copying `documents` loses these."""
    op.execute("""
        CREATE TRIGGER search_after_insert AFTER INSERT ON documents BEGIN
            DELETE FROM search_blocks WHERE number = new.rowid / 4096;
        END
    """)
    # Each renewal writes the same signers again.
    changed = " OR ".join(f"old.{each} IS NOT new.{each}" for each in _SEARCHED)
    op.execute(f"""
        CREATE TRIGGER search_after_update AFTER UPDATE OF {", ".join(_SEARCHED)} ON documents
        WHEN {changed} BEGIN
            DELETE FROM search_blocks WHERE number = new.rowid / 4096;
        END
    """)
    # A block from before the rows were renumbered may hold this document's words too.
    op.execute("""
        CREATE TRIGGER search_after_delete AFTER DELETE ON documents BEGIN
            DELETE FROM search_blocks WHERE number = old.rowid / 4096 OR NOT EXISTS (
                SELECT 1 FROM documents WHERE documents.rowid = next_row AND id = next_id
            );
        END
    """)
    op.execute("""
        CREATE TRIGGER search_after_block_delete AFTER DELETE ON search_blocks BEGIN
            DELETE FROM search_bitmaps WHERE block = old.number;
        END
    """)
