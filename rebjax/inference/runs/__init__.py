"""The replicates of a finished run, and the further refits that some questions about it need."""
