"""The design matrix behind one small interface."""
