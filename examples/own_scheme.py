"""Compare a scheme of one's own with preb1, on skewed data in very unequal clusters."""


