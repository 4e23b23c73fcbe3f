"""MRI scans: their readers and their calibration."""
