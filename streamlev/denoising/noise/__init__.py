"""The noise model, and how it is measured in stacks and in video frames."""
