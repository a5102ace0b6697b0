"""Benchmarks of hcov beside its peers. Run them with scripts/bench."""
