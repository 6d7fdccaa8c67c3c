"""HDF5 and NIfTI files."""
