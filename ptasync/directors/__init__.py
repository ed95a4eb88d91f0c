"""The models of computation: one module or package each."""
