"""Reads the [[source]] tables: SQL queries, and folders on other machines."""
