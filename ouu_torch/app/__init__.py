"""The command line: the only part that knows Hydra, TensorBoard, matplotlib and run folders."""
