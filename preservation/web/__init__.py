"""The dashboard, the HTTP API, and the reports that share their templates."""
