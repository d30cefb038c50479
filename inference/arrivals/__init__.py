"""When agents come, and by which source: learned from counts of them, and drawn ahead."""
