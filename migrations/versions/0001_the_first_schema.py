"""The first schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

NUMBER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "api_tokens",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("created_at", sa.DateTime(), nullable=False),
        sa.Column("revoked_at", sa.DateTime(), nullable=True),
        sa.PrimaryKeyConstraint("name", name="pk_api_tokens"),
    )
    op.create_index("ix_api_tokens_sha256", "api_tokens", ["sha256"])

    op.create_table(
        "dependencies",
        sa.Column("basis", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("guards", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("basis", "kind", "key", name="pk_dependencies"),
    )
    op.create_index("ix_dependencies_key", "dependencies", ["key"])

    op.create_table(
        "documents",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("added_at", sa.DateTime(), nullable=False),
        sa.Column("revisions", NUMBER, nullable=False),
        sa.Column("size", NUMBER, nullable=False),
        sa.Column("reference", sa.Text(), nullable=True),
        sa.Column("tags", sa.Text(), nullable=True),
        sa.Column("retain_until", sa.Date(), nullable=True),
        sa.Column("hold", sa.Text(), nullable=True),
        sa.Column("label_version", NUMBER, nullable=False),
        sa.Column("needs_copy", sa.Boolean(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("verdict", sa.Text(), nullable=False),
        sa.Column("sub_indication", sa.Text(), nullable=True),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("level", sa.Text(), nullable=True),
        sa.Column("signers", sa.Text(), nullable=True),
        sa.Column("tsa", sa.Text(), nullable=True),
        sa.Column("stamped_at", sa.DateTime(), nullable=True),
        sa.Column("protected_until", sa.DateTime(), nullable=True),
        sa.Column("limited_by", sa.Text(), nullable=True),
        sa.Column("deadline", sa.DateTime(), nullable=True),
        sa.Column("due_at", sa.DateTime(), nullable=True),
        sa.Column("basis", sa.Text(), nullable=True),
        sa.Column("judged_at", sa.DateTime(), nullable=False),
        sa.Column("next_attempt_at", sa.DateTime(), nullable=False),
        sa.Column("failures", NUMBER, server_default="0", nullable=False),
        sa.Column("problem", sa.Text(), nullable=True),
        sa.Column("setback", sa.Text(), nullable=True),
        sa.Column("checked_at", sa.DateTime(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_documents"),
    )
    op.create_index("ix_documents_basis", "documents", ["basis"])
    op.create_index("ix_documents_checked_at", "documents", ["checked_at"])
    op.create_index("ix_documents_deadline", "documents", ["deadline"])
    op.create_index("ix_documents_judged_at", "documents", ["judged_at"])
    op.create_index("ix_documents_name_id", "documents", ["name", "id"])
    op.create_index("ix_documents_needs_copy_id", "documents", ["needs_copy", "id"])
    op.create_index(
        "ix_documents_next_attempt_at_deadline", "documents", ["next_attempt_at", "deadline"]
    )
    op.create_index("ix_documents_reference", "documents", ["reference"])
    op.create_index("ix_documents_retain_until", "documents", ["retain_until"])
    op.create_index("ix_documents_setback", "documents", ["setback"])
    op.create_index(
        "ix_documents_state_protected_until_due_at_verdict",
        "documents",
        ["state", "protected_until", "due_at", "verdict"],
    )

    op.create_table(
        "event_notes",
        sa.Column("event_id", NUMBER, autoincrement=False, nullable=False),
        sa.Column("salt", sa.Text(), nullable=False),
        sa.Column("note", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("event_id", name="pk_event_notes"),
    )
    op.create_table(
        "events",
        sa.Column("id", NUMBER, autoincrement=False, nullable=False),
        sa.Column("at", sa.DateTime(), nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("outcome", sa.Text(), nullable=False),
        sa.Column("document_id", sa.Text(), nullable=True),
        sa.Column("detail", sa.JSON(), nullable=False),
        sa.Column("note_digest", sa.Text(), nullable=True),
        sa.Column("hash", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_events"),
    )
    op.create_index("ix_events_at", "events", ["at"])
    op.create_index("ix_events_document_id", "events", ["document_id"])
    op.create_index("ix_events_kind_outcome_at", "events", ["kind", "outcome", "at"])

    op.create_table(
        "exports",
        sa.Column("document_id", sa.Text(), nullable=False),
        sa.Column("folder", sa.Text(), nullable=False),
        sa.Column("path", sa.Text(), nullable=False),
        sa.Column("revisions", NUMBER, nullable=False),
        sa.PrimaryKeyConstraint("document_id", "folder", name="pk_exports"),
    )
    op.create_table(
        "facts",
        sa.Column("document_id", sa.Text(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("document_id", name="pk_facts"),
    )
    op.create_table(
        "inbox_files",
        sa.Column("path_hash", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("path_hash", name="pk_inbox_files"),
    )
    op.create_table(
        "memos",
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("value", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("key", name="pk_memos"),
    )
    op.create_table(
        "policies",
        sa.Column("version", NUMBER, autoincrement=False, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("issued", sa.DateTime(), nullable=False),
        sa.Column("next_update", sa.DateTime(), nullable=True),
        sa.Column("loaded_at", sa.DateTime(), nullable=False),
        sa.Column("source", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("version", name="pk_policies"),
    )
    op.create_table(
        "seals",
        sa.Column("number", NUMBER, autoincrement=False, nullable=False),
        sa.Column("last_event", NUMBER, nullable=False),
        sa.Column("written_at", sa.DateTime(), nullable=False),
        sa.Column("sealed_at", sa.DateTime(), nullable=True),
        sa.Column("tsa", sa.Text(), nullable=True),
        sa.Column("protected_until", sa.DateTime(), nullable=True),
        sa.Column("due_at", sa.DateTime(), nullable=True),
        sa.PrimaryKeyConstraint("number", name="pk_seals"),
    )
    op.create_table(
        "tsas",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("last_token", sa.LargeBinary(), nullable=True),
        sa.Column("changed_at", sa.DateTime(), nullable=True),
        sa.Column("probed_on", sa.Text(), nullable=True),
        sa.Column("probing_until", sa.DateTime(), nullable=True),
        sa.Column("failures", NUMBER, server_default="0", nullable=False),
        sa.Column("pauses", NUMBER, server_default="0", nullable=False),
        sa.Column("paused_until", sa.DateTime(), nullable=True),
        sa.Column("problem", sa.Text(), nullable=True),
        sa.Column("recent_requests", sa.JSON(), nullable=True),
        sa.Column("budget_period", sa.Text(), nullable=True),
        sa.Column("budget_used", NUMBER, server_default="0", nullable=False),
        sa.PrimaryKeyConstraint("name", name="pk_tsas"),
    )
    op.create_table(
        "validation_cache",
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.Column("keep_until", sa.DateTime(), nullable=False),
        sa.PrimaryKeyConstraint("key", name="pk_validation_cache"),
    )
    op.create_index("ix_validation_cache_keep_until", "validation_cache", ["keep_until"])

    op.create_table(
        "watched_certificates",
        sa.Column("fingerprint", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("not_after", sa.DateTime(), nullable=False),
        sa.Column("der", sa.LargeBinary(), nullable=False),
        sa.Column("issuer_der", sa.LargeBinary(), nullable=False),
        sa.Column("checked_at", sa.DateTime(), nullable=True),
        sa.Column("silent_since", sa.DateTime(), nullable=True),
        sa.Column("revoked_at", sa.DateTime(), nullable=True),
        sa.Column("revocation", sa.LargeBinary(), nullable=True),
        sa.PrimaryKeyConstraint("fingerprint", name="pk_watched_certificates"),
    )
    op.create_table(
        "revisions",
        sa.Column("document_id", sa.Text(), nullable=False),
        sa.Column("number", NUMBER, nullable=False),
        sa.Column("created_at", sa.DateTime(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("size", NUMBER, nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("part_sha256", sa.Text(), nullable=False),
        sa.Column("tsa", sa.Text(), nullable=True),
        sa.Column("tsa_certificate", sa.Text(), nullable=True),
        sa.Column("token_serial", sa.Text(), nullable=True),
        sa.Column("token_time", sa.DateTime(), nullable=True),
        sa.Column("token_hash", sa.Text(), nullable=True),
        sa.Column("token_algorithm", sa.Text(), nullable=True),
        sa.Column("validation_data", sa.JSON(), nullable=False),
        sa.Column("policy_version", NUMBER, nullable=False),
        sa.Column("deadline_before", sa.DateTime(), nullable=True),
        sa.Column("deadline_after", sa.DateTime(), nullable=True),
        sa.ForeignKeyConstraint(["document_id"], ["documents.id"], name="fk_revisions_document_id"),
        sa.PrimaryKeyConstraint("document_id", "number", name="pk_revisions"),
    )
    op.create_index("ix_revisions_sha256", "revisions", ["sha256"])
    op.create_index("ix_revisions_token_time", "revisions", ["token_time"])
    _protect_events()
    _create_views()


def _protect_events() -> None:
    refusal = "the ledger cannot be changed"
    if op.get_context().dialect.name == "sqlite":
        for verb, when in (
            ("UPDATE", ""),
            ("DELETE", ""),
            ("INSERT", "WHEN EXISTS (SELECT 1 FROM events WHERE id = NEW.id)"),  # OR REPLACE
        ):
            op.execute(
                f"CREATE TRIGGER events_no_{verb.lower()} BEFORE {verb} ON events {when} "
                f"BEGIN SELECT RAISE(ABORT, '{refusal}'); END"
            )
        return
    op.execute(
        "CREATE FUNCTION refuse_ledger_change() RETURNS trigger LANGUAGE plpgsql AS "
        f"$$ BEGIN RAISE EXCEPTION '{refusal}'; END $$"
    )
    op.execute(
        "CREATE TRIGGER events_no_change BEFORE UPDATE OR DELETE OR TRUNCATE ON events "
        "FOR EACH STATEMENT EXECUTE FUNCTION refuse_ledger_change()"
    )


def _create_views() -> None:
    """For reporting tools (docs/auditing.md). The program itself never reads the database's clock."""
    is_sqlite = op.get_context().dialect.name == "sqlite"
    now = "datetime('now')" if is_sqlite else "(now() AT TIME ZONE 'UTC')"
    op.execute(f"""
        CREATE VIEW report_documents AS
        SELECT id, name, reference, tags,
            CASE WHEN state = 'blocked' THEN 'blocked'
                 WHEN protected_until <= {now} THEN 'lapsed'
                 WHEN state = 'protected' AND due_at <= {now} THEN 'due'
                 ELSE state END AS state,
            CASE WHEN verdict = 'passed' AND COALESCE(protected_until, deadline) <= {now}
                 THEN 'indeterminate' ELSE verdict END AS verdict,
            sub_indication, reason, level, signers, tsa, protected_until, limited_by, due_at,
            revisions, size, added_at, judged_at, checked_at, retain_until, hold
        FROM documents
    """)
    op.execute("""
        CREATE VIEW report_revisions AS
        SELECT document_id, number, created_at, reason, size, sha256, tsa, token_serial, token_time,
            token_hash, token_algorithm, policy_version, deadline_before, deadline_after
        FROM revisions
    """)
    op.execute("""
        CREATE VIEW report_events AS
        SELECT id, at, actor, kind, outcome, document_id, detail, note, hash
        FROM events LEFT JOIN event_notes ON event_id = id
    """)
