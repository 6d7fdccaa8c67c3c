"""The voxel head: from a tissue image to an EEG forward."""
