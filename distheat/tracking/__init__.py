"""Records studies and trained models in MLflow. No other package imports MLflow."""
