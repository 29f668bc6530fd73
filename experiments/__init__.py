"""Sweeps, benchmarks and long checks. Run each as `python -m experiments.<name>`."""
