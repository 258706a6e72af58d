"""A virtual twin for each kind of device, served behind a real socket."""
