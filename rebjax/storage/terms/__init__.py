"""A model's terms as plain data, from which a loaded model encodes new rows. Nothing in a file is run as code.

values      numbers, labels, arrays and the like, in JSON
frames      the data's columns that the terms read
trees       a term as a tree of rebjax's own functions and operators, with the values that it learnt
encoders    the terms of a whole model
"""
