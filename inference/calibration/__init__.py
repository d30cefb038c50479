"""Posteriors of shared latents, from the evidence of a bank of filters."""
