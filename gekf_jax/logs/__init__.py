"""Files and units in, arrays out."""
