"""The outside world: time-stamp authorities, CAs' services, and trust anchors on disk."""
