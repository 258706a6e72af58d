"""The strategy that follows a moving receiver. Start at follower.py."""
