"""The pages. Every change is a POST that takes its context from `changing`."""
