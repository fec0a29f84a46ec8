"""Commands that say whom and what the archive relies on."""
