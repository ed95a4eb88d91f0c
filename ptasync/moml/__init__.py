"""Ptolemy II's model files. A file is data: loading one runs and fetches nothing."""
