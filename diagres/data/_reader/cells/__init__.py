"""Stage 3: what the cells of a table hold."""
