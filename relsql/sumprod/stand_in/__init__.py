"""A table of weighted draws that stands in for the join, where exact figures are unaffordable or not wanted.

The draws' rates grow with the distance of their inputs from the mean, so that extreme rows are drawn. Each
row of the stand-in is weighted by the number of join rows that it stands for. Whatever is then computed
exactly on that one table is an estimate for the join.
"""
