"""One file for each kind of question, and the engine that does the inference for all."""
