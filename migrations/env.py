"""Runs migrations on the connection that the program hands over, or on the archive's database."""

import os
from pathlib import Path

from alembic import context
from sqlalchemy import Connection

from preservation.archive.database.connection import Database, database_url
from preservation.archive.database.tables import Base
from preservation.archive.settings_file import FILE_NAME, load_settings


def migrate(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=Base.metadata, render_as_batch=True)
    with context.begin_transaction():
        context.run_migrations()


def chosen_database() -> Database:
    if named := context.get_x_argument(as_dictionary=True).get("database"):
        return Database(database_url(named, Path()))
    folder = Path(os.environ.get("PRESERVATION_ARCHIVE", "archive"))
    if (folder / FILE_NAME).exists():
        return Database(database_url(load_settings(folder).database.get_secret_value(), folder))
    folder.mkdir(parents=True, exist_ok=True)
    return Database(database_url("archive.db", folder))


if given := context.config.attributes.get("connection"):
    migrate(given)
else:
    with chosen_database().write() as opened:
        migrate(opened)
