"""From GNU Radio's ZeroMQ messages to the power of one beam."""
