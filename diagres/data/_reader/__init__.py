"""The stages that read a file: open, layout, cells, times, series and gaps."""
