"""The run folder: its record, the fingerprints of its outputs, its ledgers and its lock."""
