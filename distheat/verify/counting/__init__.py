"""Reduces forecasts to histograms and sums, which add up over any split of the work."""
