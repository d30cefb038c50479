"""The correspondence sampler (Lueck 2019), and the filters for counts at nodes that it serves."""
