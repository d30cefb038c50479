"""One follower for each kind of readings: it turns them, a time at once, into a run's rows."""
