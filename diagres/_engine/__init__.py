"""Runs a model's parts over data. It is handed a `Wiring` and a readout, never a model."""
