"""Climatologies and anomalies, and the fields and members that a run stores."""
