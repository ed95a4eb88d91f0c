"""The core of SR, DE and CT: at each instant, the least fixed point over one-place signals."""
