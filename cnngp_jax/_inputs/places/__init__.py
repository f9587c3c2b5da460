"""Where rows are: coordinates, their CRS, and the grids that they lie on."""
