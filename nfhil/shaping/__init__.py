"""Beams of any shape: from targets to a cost, and from that to the shifters' codes."""
