"""Reads new files of an ensemble exactly as the scored ones were read.

`reading` is the record of how that was, and `rereading` applies it and names what differs.
"""
