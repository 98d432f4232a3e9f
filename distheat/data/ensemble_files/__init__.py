"""Turns a user's ensemble and observations into standardised anomalies."""
