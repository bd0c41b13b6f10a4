"""Search a join that is too large to read for its rows of highest score. Start at `top.py`.

A row's score must be a function of some sums over its tables, and must not fall when a sum grows. The
greatest value of each sum, which one pass finds, then gives a ceiling on the score of any part of the join.
"""
