"""ISMRMRD, also called MRD: its files, and its stream of messages."""
