"""The markers that remove noise, and the noise model that drives them."""
