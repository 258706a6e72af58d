"""What readings say: the posterior, phase retrieval, noise, and reasons for doubt."""
