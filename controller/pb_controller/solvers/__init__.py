"""The least-power linear program, and the solvers for small and large sites."""
