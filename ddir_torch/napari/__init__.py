"""The napari plugin. It hands a layer to `reconstruct_files`, so it gives the command's result."""
