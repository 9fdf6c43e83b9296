"""The formats of microscope makers: CZI, ND2 and LIF."""
