"""Sequential Monte Carlo (Malleson 2020)."""
