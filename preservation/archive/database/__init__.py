"""The connection, the tables and the properties. Queries lie in the folders of their subjects."""
