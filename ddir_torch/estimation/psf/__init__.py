"""What a picture says of its PSF."""
