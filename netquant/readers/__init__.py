"""Readers of what users type and save: keys and quantities, plant files, traces, ping logs and CAN databases."""
