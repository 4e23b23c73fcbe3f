"""Random instruments and scenes to train on, one kind of instrument a module."""
