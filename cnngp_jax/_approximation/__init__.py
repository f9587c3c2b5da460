"""Ways to fill the whitening matrix A = F^(-1/2) (I - B), and products with it."""
