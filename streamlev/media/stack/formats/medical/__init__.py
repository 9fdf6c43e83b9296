"""The formats of medical imaging: NIfTI, NRRD and DICOM."""
