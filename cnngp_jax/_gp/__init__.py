"""The cNNGP: kernels, the neighbour graph, clustering, and products and solves with A."""
