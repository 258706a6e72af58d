"""What readings say: the posterior, phase retrieval, noise, and the checks of a result."""
