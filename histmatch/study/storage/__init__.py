"""A study's file, and a reader for each format."""
