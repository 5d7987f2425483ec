"""Stage 2: find the table in a text."""
