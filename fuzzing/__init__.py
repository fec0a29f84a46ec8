"""Coverage-guided fuzzing of our own parsers. Only `engine.py` needs atheris."""
