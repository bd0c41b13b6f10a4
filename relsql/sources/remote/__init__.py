"""Tables at a URL. They are read by the code for local files, from a mirror that holds the bytes it needs."""
