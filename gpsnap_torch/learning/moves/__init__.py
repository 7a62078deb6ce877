"""ILCBF at one position, with a nominal SG that the trials correct."""
