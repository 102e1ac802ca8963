"""Measures speed and memory on simulated populations; see docs/performance.md."""
