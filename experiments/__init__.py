"""The papers, the comparison and the benchmarks. They run from a checkout, and are not shipped."""
