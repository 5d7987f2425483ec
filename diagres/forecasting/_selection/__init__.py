"""Forecast from past origins, to choose among the members and to size the intervals.

Start at `choice.choose_ensemble`. docs/forecasting.md says which data shaped the tuned numbers.
"""
