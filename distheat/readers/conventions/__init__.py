"""What names, units and time stamps in a file mean."""
