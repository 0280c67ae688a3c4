"""The equations, as plain functions over arrays in SI units."""
