"""The rows of benchmarks/peers.py."""
