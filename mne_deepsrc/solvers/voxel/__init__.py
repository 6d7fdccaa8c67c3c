"""Electric fields in a conductor made of voxels."""
