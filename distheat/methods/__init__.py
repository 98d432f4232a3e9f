"""The methods that turn the members of an ensemble into one score."""
