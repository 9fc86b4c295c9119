"""From fits and replicates to answers, with a folder for each question: intervals, hypotheses, means and bands.

Three things are shared. `diagnosis` says what a fit shows, `policy` picks schemes and methods from that, and
`formulas` defines each formula once.
"""
