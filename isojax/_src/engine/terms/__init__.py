"""Reads a function as a sum of terms in one or two variables, and minimizes such a sum exactly.

`program` divides the function's operations into those that compute terms and those that add them
up. `host_reading` finds the variables of each term, and `host_structure` the graph that they make.
`tabulate` evaluates the terms at every pair of levels, and `exact` minimizes the tables.
"""
