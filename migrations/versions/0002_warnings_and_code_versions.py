"""Each document's warnings, how to save its proof, and the version of the code that last judged it."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("documents", sa.Column("warnings", sa.Text(), nullable=True))
    warned = sa.text("warnings IS NOT NULL")
    op.create_index(
        "ix_documents_warned", "documents", ["id"], sqlite_where=warned, postgresql_where=warned
    )
    op.add_column(
        "documents", sa.Column("code_version", sa.Text(), server_default="", nullable=False)
    )
    op.create_index("ix_documents_code_version", "documents", ["code_version"])
    op.add_column("documents", sa.Column("rescue_by", sa.DateTime(), nullable=True))
    op.add_column("documents", sa.Column("remedy", sa.Text(), nullable=True))
    op.create_index("ix_documents_rescue_by", "documents", ["rescue_by"])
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
            revisions, size, added_at, judged_at, checked_at, retain_until, hold, warnings
        FROM documents
    """)
