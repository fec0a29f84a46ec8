"""One attempt at one document: judge it, stamp it if need be, and record that."""
