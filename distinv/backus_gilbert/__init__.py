"""SOLA Backus-Gilbert inversion and the appraisal of models."""
