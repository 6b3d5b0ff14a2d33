"""Denoising of files and folders, shared by the command line and the napari plugin."""
