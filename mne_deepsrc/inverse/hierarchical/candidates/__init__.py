"""What the evidence search chooses from: fields, priors and the error of the head."""
