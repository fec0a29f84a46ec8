"""What a revision changed. Each entry that differs is claimed by a rule, or else does not pass."""
