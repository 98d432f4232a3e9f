"""Opens what earlier releases stored. Outside this package, only today's formats exist."""
