"""The tables, and every question to them. No SQL is built outside `archive/`."""
