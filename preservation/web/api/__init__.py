"""/api/v1/: what the commands and the pages do, in plain JSON."""
