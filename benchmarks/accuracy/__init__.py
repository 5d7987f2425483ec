"""Errors on public tasks, beside those of other libraries."""
