"""A recorded log density, read as a sparse quadratic form whose coefficients move with other sites."""
