"""The container of every saved file: checked arrays and a JSON header, with no pickle."""
