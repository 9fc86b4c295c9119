"""What a fit shows of itself: its residuals and its summary."""
