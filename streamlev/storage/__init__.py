"""Files and object stores: locks, scratch folders, and outputs that appear whole or not at all."""
