"""Bootstrap tests. Each simulates from a fit that obeys its null hypothesis."""
