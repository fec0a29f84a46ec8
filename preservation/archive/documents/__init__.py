"""The database's index of the documents: what is known of each, and when it is due."""
