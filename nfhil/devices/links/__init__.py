"""Links carry bytes: a serial port, a socket or a VISA resource."""
