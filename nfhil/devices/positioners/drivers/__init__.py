"""One file for each positioner that needs code. A bench names it in `positioner.driver`."""
