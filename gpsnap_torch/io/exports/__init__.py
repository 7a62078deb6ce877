"""A schedule in a drive's terms: gains, tables and code, each with the error predicted for it."""
