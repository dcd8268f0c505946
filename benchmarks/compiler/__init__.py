"""What the compiler costs and gains. ``python -m benchmarks.compiler --help`` lists the experiments."""
