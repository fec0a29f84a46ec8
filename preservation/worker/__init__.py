"""The work: taking documents in, renewing them, and the passes and daemon that drive it."""
