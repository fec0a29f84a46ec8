"""The command line: thin fronts over the library. Each command imports what it needs when it runs."""
