"""Members and their truth in batches, and the two sources of those: our network, and a user's files."""
