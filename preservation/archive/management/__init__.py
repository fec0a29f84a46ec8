"""Records management: names, retention, holds and disposal."""
