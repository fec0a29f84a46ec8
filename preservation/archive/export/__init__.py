"""Documents on their way out: to a file, or to a folder that is kept up to date."""
