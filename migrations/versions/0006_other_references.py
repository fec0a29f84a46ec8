"""A document's other references, and its other names and previous version in the view."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("documents", sa.Column("other_references", sa.Text(), nullable=True))
    op.create_table(
        "other_references",
        sa.Column("document_id", sa.Text(), nullable=False),
        sa.Column("reference", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("document_id", "reference", name="pk_other_references"),
    )
    op.create_index("ix_other_references_reference", "other_references", ["reference"])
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
            protected_by, other_names, other_references, previous_version
        FROM documents
    """)
