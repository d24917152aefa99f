"""Private. The sliding window, and the cycles that each arriving transaction completes."""
