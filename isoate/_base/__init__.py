"""What all six estimators share: the model, the results and their saved form."""
