"""The measurements behind the paper's figures, and the test of the error bars."""
