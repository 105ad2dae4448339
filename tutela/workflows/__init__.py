"""State machines and dataflows: their nodes, and the run driver they share."""
