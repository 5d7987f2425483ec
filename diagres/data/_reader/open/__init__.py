"""Stage 1: open a file by what its first bytes say, whatever its name."""
