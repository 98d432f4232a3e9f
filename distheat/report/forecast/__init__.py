"""The one Dataset that `forecast` and `export` make, its files and its pictures."""
