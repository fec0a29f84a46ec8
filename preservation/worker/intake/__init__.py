"""Takes files in, from `add`, uploads and inboxes."""
