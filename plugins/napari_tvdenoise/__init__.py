"""The napari plugin of tvdenoise."""
