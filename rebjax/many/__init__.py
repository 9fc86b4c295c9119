"""Many responses on one design: their table, the blocks that share a plan, their fits, and their joint test."""
