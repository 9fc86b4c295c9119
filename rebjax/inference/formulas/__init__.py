"""The formulas of intervals, each defined once. A single run calls them on the host, and a study in its kernel."""
