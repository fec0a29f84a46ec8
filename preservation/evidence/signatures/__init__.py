"""What each signature and time-stamp of a file is worth: verdicts, levels and reports."""
