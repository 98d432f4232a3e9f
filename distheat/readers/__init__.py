"""Reads users' files: archives of weather, other models' forecasts, and observations."""
