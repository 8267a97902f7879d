"""Files and text to and from a Model."""
