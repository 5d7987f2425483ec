"""Measurements. Run one from the checkout, such as `python -m benchmarks.cpu.memory`."""
