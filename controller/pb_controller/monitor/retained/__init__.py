"""The retained topics that explain a site."""
