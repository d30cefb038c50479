"""`calibrate`: the posterior of the parameters that all agents share."""
