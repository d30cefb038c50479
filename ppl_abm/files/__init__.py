"""What every kind of file needs: decoding, archives, cells, units, and the rule for writing."""
