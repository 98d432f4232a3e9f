"""The search over model and training settings."""
