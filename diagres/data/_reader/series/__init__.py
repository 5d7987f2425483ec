"""Stage 5: part the rows into series, and put each in the order of time."""
