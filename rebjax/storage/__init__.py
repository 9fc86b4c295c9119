"""What a saved bootstrap or study holds, and how it is read back."""
