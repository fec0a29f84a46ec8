"""Hash trees, their leaves, the revisions that wait for one, and what protects each document."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_INTEGER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.add_column("documents", sa.Column("protected_by", sa.Text(), nullable=True))
    op.create_index("ix_documents_protected_by", "documents", ["protected_by"])
    op.add_column("exports", sa.Column("basis", sa.Text(), nullable=True))
    op.add_column("exports", sa.Column("records", sa.JSON(), nullable=True))
    op.create_table(
        "trees",
        sa.Column("number", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("hash", sa.Text(), nullable=False),
        sa.Column("is_renewal", sa.Boolean(), nullable=False),
        sa.Column("stamped_at", sa.DateTime(), nullable=False),
        sa.Column("checked_at", sa.DateTime(), nullable=False),
        sa.Column("is_damaged", sa.Boolean(), nullable=False),
        sa.Column("judged_at", sa.DateTime(), nullable=True),
        sa.Column("head", _INTEGER, nullable=True),
        sa.Column("state", sa.Text(), nullable=True),
        sa.Column("provider", sa.Text(), nullable=True),
        sa.Column("deadline", sa.DateTime(), nullable=True),
        sa.Column("due_at", sa.DateTime(), nullable=True),
        sa.Column("basis", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("number", name="pk_trees"),
    )
    op.create_index("ix_trees_is_damaged", "trees", ["is_damaged"])
    op.create_table(
        "leaves",
        sa.Column("tree", _INTEGER, nullable=False),
        sa.Column("position", _INTEGER, nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("follows", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("tree", "position", name="pk_leaves"),
    )
    op.create_index("ix_leaves_subject", "leaves", ["subject"])
    op.create_table(
        "waiting_leaves",
        sa.Column("document_id", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("follows", sa.Text(), nullable=False),
        sa.Column("hash", sa.Text(), nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("since", sa.DateTime(), nullable=False),
        sa.Column("needed_by", sa.DateTime(), nullable=True),
        sa.Column("is_awaited", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("document_id", "subject", "follows", name="pk_waiting_leaves"),
    )
    _replace_view()


def _replace_view() -> None:
    is_sqlite = op.get_context().dialect.name == "sqlite"
    now = "datetime('now')" if is_sqlite else "(now() AT TIME ZONE 'UTC')"
    if is_sqlite:
        op.execute("DROP VIEW report_documents")
    # On PostgreSQL, replacing it keeps the grants and the views that users have built on it.
    op.execute(f"""
        CREATE {"" if is_sqlite else "OR REPLACE"} VIEW report_documents AS
        SELECT id, name, reference, tags,
            CASE WHEN state = 'blocked' THEN 'blocked'
                 WHEN protected_until <= {now} THEN 'lapsed'
                 WHEN state = 'protected' AND due_at <= {now} THEN 'due'
                 ELSE state END AS state,
            CASE WHEN verdict = 'passed' AND COALESCE(protected_until, deadline) <= {now}
                 THEN 'indeterminate' ELSE verdict END AS verdict,
            sub_indication, reason, level, signers, tsa, protected_until, limited_by, due_at,
            revisions, size, added_at, judged_at, checked_at, retain_until, hold, warnings,
            protected_by
        FROM documents
    """)
