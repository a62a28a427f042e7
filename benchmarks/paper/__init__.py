"""The experiments of De, Li, Kolla and Phipps, repeated. See docs/paper.md."""
