"""What the archive knows of the inboxes and sources that documents come from."""
