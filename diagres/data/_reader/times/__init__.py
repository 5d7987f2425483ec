"""Stage 4: when each row was observed."""
