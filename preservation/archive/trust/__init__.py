"""What an archive relies on: its anchors, trusted lists and algorithm policies."""
