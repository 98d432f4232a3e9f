"""What the fitted methods share: the digest that they read, recent errors, and the regression of EMOS."""
