"""What a cell says of the latent value that the models see, and the way back."""
