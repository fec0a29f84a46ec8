"""What an auditor takes away: forecasts, and packages that can be checked without this program."""
