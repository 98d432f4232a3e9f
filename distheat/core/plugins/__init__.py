"""Loads a user's method or network, carries it to workers, and fingerprints it."""
