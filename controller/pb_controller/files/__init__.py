"""Reading and writing what users keep: tables, site files, floor plans, antenna patterns."""
