"""Pictures in and out, one file format a module."""
