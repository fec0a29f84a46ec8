"""A tag is now hashed to three buckets, so the next pass builds the search index anew."""

from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.execute("DELETE FROM search_blocks")  # a trigger drops their bitmaps
