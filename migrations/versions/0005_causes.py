"""Why each document needs a person, its acknowledgement, and the tops of its untrusted chains."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    for column in ("cause", "untrusted", "acknowledged_cause", "acknowledged"):
        op.add_column("documents", sa.Column(column, sa.Text(), nullable=True))
    op.execute("UPDATE documents SET cause = 'unsorted' WHERE state = 'unproven'")
    _index_where_set("cause", "acknowledged_cause", "rescue_by")
    _index_where_set("untrusted", "deadline")
    _index_where_set("acknowledged_cause", "cause")
    op.create_table(
        "untrusted_certificates",
        sa.Column("set_id", sa.Text(), nullable=False),
        sa.Column("fingerprint", sa.Text(), nullable=False),
        sa.Column("purpose", sa.Text(), nullable=False),
        sa.Column("is_needed", sa.Boolean(), nullable=False),
        sa.Column("is_root", sa.Boolean(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("der", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint(
            "set_id", "fingerprint", "purpose", name="pk_untrusted_certificates"
        ),
    )
    op.create_index(
        "ix_untrusted_certificates_fingerprint", "untrusted_certificates", ["fingerprint"]
    )


def _index_where_set(first: str, *others: str) -> None:
    is_set = sa.text(f"{first} IS NOT NULL")
    op.create_index(
        f"ix_documents_{first}",
        "documents",
        [first, *others],
        sqlite_where=is_set,
        postgresql_where=is_set,
    )
