"""The actors that train a network, and the Ray Data pipeline that feeds them."""
