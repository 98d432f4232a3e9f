"""Runs work on Ray: the session, pools of actors, placement, failures and progress."""
