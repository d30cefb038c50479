"""The unscented, ensemble and reversible-jump Kalman filters."""
