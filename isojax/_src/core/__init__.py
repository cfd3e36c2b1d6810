"""What the paper takes as given, and what every public function shares.

`orders` has the partial orders, and `interface` the checks and `Solution`. `kernels` has pooling
adjacent violators, dynamic programs and minimum cuts. `numerics` has floats and loops, and `tables`
reads the columns of data frames.
"""
