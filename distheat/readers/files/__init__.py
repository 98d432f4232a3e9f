"""Finds and opens files of any kind, on a disk, a server or a bucket."""
