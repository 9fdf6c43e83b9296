"""The formats of microscope makers, CZI, ND2 and LIF, and an array that is read by planes."""
