"""The built-in networks, one file each. `NETWORKS` in settings/model.py lists them."""
