"""From delimited text to columns of numbers: headings, layout and cells."""
