"""From what users type and save to numbers: files, quantities, tables, traces and plants."""
