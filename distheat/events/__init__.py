"""What counts as an extreme: the interface of an event, and one file for each kind."""
