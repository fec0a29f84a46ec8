"""An archive at rest: its settings, its store (the truth), and its database (index and record)."""
