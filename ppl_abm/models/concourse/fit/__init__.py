"""Learns a scene of `concourse`, or of a variant, from past tracks."""
