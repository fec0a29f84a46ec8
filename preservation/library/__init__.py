"""What the command line and the server call. Only `Archive` and `inspect` are public."""
