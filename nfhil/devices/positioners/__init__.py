"""What moves the receiver, or turns the array."""
