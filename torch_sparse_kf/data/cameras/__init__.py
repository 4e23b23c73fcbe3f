"""Recordings of cameras: their readers and their calibration."""
