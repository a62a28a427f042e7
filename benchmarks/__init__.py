"""Benchmarks of tuckerstream beside its peers. See docs/benchmarks.md."""
