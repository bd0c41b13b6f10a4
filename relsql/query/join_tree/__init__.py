"""Join trees of acyclic joins, and hypertree decompositions of cyclic ones."""
