"""The interface between the methods, built-in or a user's own, and the code that scores them."""
