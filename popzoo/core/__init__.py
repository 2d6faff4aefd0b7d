"""The modelling that the families share."""
