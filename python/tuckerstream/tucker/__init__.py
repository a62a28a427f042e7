"""Mathematics only: Tucker models, ST-HOSVD and the streaming update."""
