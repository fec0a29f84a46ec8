"""Commands that try the program out, or set an archive up."""
