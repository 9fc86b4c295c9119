"""R's formula language: from a formula's text and a frame to columns."""
