"""The tolerances and budgets that the homotopy's kernel and its torch form share, for double precision.

A correlation of column `j` is rounded in proportion to `|a_j| * size`, where `size = |y| + sum_i |a_i| |z_i|`.
The first two tolerances are in that unit, so no answer depends on the scale of the data or of a column.
"""

NOISE = 1e-13  # a smaller violation does not change the support, so a tied column stays out
OPTIMAL = 1e-12  # the check at the end of a path
LARGEST_SIZE = 1e4  # times |y|: in that check, huge coefficients that cancel excuse no more than this

DEPENDENT = 1e-14  # a column with a smaller share of its energy outside the support's span lies in it
PIVOT = 1e-9  # a smaller part of a dependent column is rounding

ATTEMPTS = 4
STEPS_PER_RANK = 8  # the first attempt's budget; each repair doubles it
SPARE_STEPS = 32
GOLDEN = 0.6180339887498949  # its multiples, modulo one, never tie
