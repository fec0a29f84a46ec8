"""Three columns get names that say what they hold."""

from alembic import op

revision = "0010"
down_revision = "0009"

_RENAMED = (
    ("documents", "setback", "problem_kind"),
    ("documents", "basis", "dependency_set"),
    ("dependencies", "basis", "dependency_set"),
    ("dependencies", "guards", "limits_protection"),
    ("trees", "basis", "dependency_set"),
    ("exports", "basis", "dependency_set"),
)


def upgrade() -> None:
    for table, old, new in _RENAMED:
        op.execute(f"ALTER TABLE {table} RENAME COLUMN {old} TO {new}")
        if table == "documents":
            op.drop_index(f"ix_documents_{old}", "documents")
            op.create_index(f"ix_documents_{new}", "documents", [new])
