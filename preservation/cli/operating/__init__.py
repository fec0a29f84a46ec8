"""Commands that run an archive, watch it and mend it."""
