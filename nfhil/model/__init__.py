"""The array and the air: geometry, the spherical-wave response and polar grids. Pure NumPy."""
