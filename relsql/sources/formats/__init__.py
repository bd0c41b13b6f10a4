"""The readers of the file formats that need one module each."""
